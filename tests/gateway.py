"""Serve object stores on loopback, behind a gateway that can watch, delay, drop and answer their requests."""

import http.client
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

SECRET = "not-a-real-secret-0451"


@dataclass
class Request:
    """This is an HTTP request as the gateway received it. `target` is its path with the query."""

    method: str
    target: str
    headers: dict
    body: bytes

    @property
    def path(self):
        return unquote(urlsplit(self.target).path)

    @property
    def query(self):
        return dict(parse_qsl(urlsplit(self.target).query, keep_blank_values=True))

    @property
    def deletes(self):
        return self.method == "DELETE" or "delete" in self.query


@dataclass
class Answer:
    """This is an HTTP response for the gateway to send."""

    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)


LOST = Answer(0)
"""With this answer, the connection is closed without a response."""


def s3_error(status, code):
    """Return the answer with which S3 reports the error `code`."""
    body = f"<Error><Code>{code}</Code><Message>injected {code}</Message></Error>"
    return Answer(status, body.encode(), {"Content-Type": "application/xml"})


class _Handler(BaseHTTPRequestHandler):
    """This reads each request, and sends what its gateway answers."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        length = int(self.headers.get("Content-Length") or 0)
        request = Request(self.command, self.path, dict(self.headers), self.rfile.read(length))
        is_complete = len(request.body) == length
        answer = self.server.answer(request) if is_complete else LOST
        if answer is LOST:
            self.close_connection = True
            return
        headers = {name.title(): value for name, value in answer.headers.items()}
        if self.command != "HEAD" or "Content-Length" not in headers:
            headers["Content-Length"] = len(answer.body)
        self.send_response_only(answer.status)
        for name in headers.keys() - {"Transfer-Encoding", "Connection"}:
            self.send_header(name, headers[name])
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else answer.body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def handle(self):
        with suppress(ConnectionError):  # Clients get killed.
            super().handle()


class Gateway(ThreadingHTTPServer):
    """This HTTP server on loopback stands before a store, and keeps every request in `log`.

    `rule` sees each request first. Where it returns no answer, `deliver` passes the request to the store.
    """

    request_queue_size = 256

    def __init__(self, deliver):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.deliver = deliver
        self.rule = None
        self.log = []
        self.url = f"http://127.0.0.1:{self.server_port}"

    def answer(self, request):
        self.log.append(request)
        rule = self.rule  # Another thread may unset it at any moment.
        if rule and (answer := rule(request)):
            return answer
        return self.deliver(request)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *details):
        self.shutdown()
        self.socket.close()


def to_port(port):
    """Return a function that delivers a request to the server at that port on loopback."""

    def deliver(request):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        try:
            connection.request(request.method, request.target, request.body, request.headers)
            response = connection.getresponse()
            return Answer(response.status, response.read(), dict(response.headers))
        finally:
            connection.close()

    return deliver


def to_moto():
    """Return a function that delivers a request to moto's S3, which runs in this process."""
    from moto.server import create_backend_app
    from werkzeug.test import Client

    client = Client(create_backend_app("s3"), use_cookies=False)
    lock = threading.Lock()

    def deliver(request):
        headers = {name: value for name, value in request.headers.items() if name.lower() != "expect"}
        # moto's conditional writes are atomic only one request at a time.
        with lock:
            response = client.open(request.target, method=request.method, headers=headers, data=request.body)
            return Answer(response.status_code, response.get_data(), dict(response.headers))

    return deliver


def s3_environment(url):
    """Return the environment variables that point S3 clients at `url`.

    botocore's own retries are off, so that ours are what is tested. Nothing looks for credentials elsewhere.
    """
    settings = {"ENDPOINT_URL": url, "ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": SECRET, "MAX_ATTEMPTS": "1"}
    settings |= {"DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}
    return {f"AWS_{name}": value for name, value in settings.items()} | {"NO_PROXY": "127.0.0.1"}


@contextmanager
def s3_gateway():
    """Yield a gateway to an S3 with one empty bucket.

    Its attribute `bucket` is that bucket's name, and `fs` is a file system that reaches it past the gateway's rule.
    """
    import s3fs

    deliver = to_moto()
    with Gateway(deliver) as gateway, Gateway(deliver) as direct:
        options = {"use_listings_cache": False, "skip_instance_cache": True, "max_concurrency": 1}
        gateway.fs = s3fs.S3FileSystem(endpoint_url=direct.url, key="test", secret=SECRET, **options)
        gateway.bucket = "bucket"
        gateway.fs.mkdir(gateway.bucket)
        s3fs.S3FileSystem.clear_instance_cache()
        try:
            yield gateway
        finally:
            gateway.rule = None
            gateway.fs.rm(gateway.bucket, recursive=True)


def made_up_listing(request, prefix, count, key_of):
    """Return the page that S3 would give of `count` keys below `prefix`, or None for any other request."""
    query = request.query
    if "list-type" not in query or "delimiter" in query or query.get("prefix") != prefix:
        return None
    start = int(query.get("continuation-token", 0))
    stop = min(start + 1000, count)
    entries = "".join(
        f"<Contents><Key>{prefix}{key_of(number)}</Key><LastModified>2026-01-01T00:00:00.000Z</LastModified>"
        f'<ETag>"{number:032x}"</ETag><Size>1024</Size><StorageClass>STANDARD</StorageClass></Contents>'
        for number in range(start, stop)
    )
    more = ""
    if stop < count:
        more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{stop}</NextContinuationToken>"
    return Answer(200, f"<ListBucketResult>{more}{entries}</ListBucketResult>".encode())
