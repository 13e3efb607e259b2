"""Talk to S3, and to the services that speak its protocol, through s3fs."""

import base64
import contextlib
import hashlib
from datetime import datetime
from http import HTTPStatus
from typing import Any

from frft_dask.storage.access import Access
from frft_dask.storage.files import FileInfo
from frft_dask.storage.services.failures import status_of
from frft_dask.storage.services.service import Page, Service

# s3fs sends up to twice its `chunksize` in one request, and S3 takes up to 5 GiB in one.
_HALF_OF_ONE_REQUEST = 5 << 29
# A service that does not support a kind of condition answers with one of these.
_UNSUPPORTED = (HTTPStatus.NOT_IMPLEMENTED, HTTPStatus.METHOD_NOT_ALLOWED)


def _parse_time(stamp: Any) -> datetime:
    """Parse a timestamp as botocore does, but quickly for the form that listings use."""
    from botocore.utils import parse_timestamp

    with contextlib.suppress(ValueError):
        if isinstance(stamp, str) and stamp.endswith("Z"):
            return datetime.fromisoformat(stamp)
    return parse_timestamp(stamp)


def _add_md5(request: Any, **_: Any) -> None:
    """Add Content-MD5 to a request. Some services delete nothing without it, and botocore sends a CRC since 1.36."""
    if "Content-MD5" not in request.headers:
        digest = hashlib.md5(request.body, usedforsecurity=False).digest()
        request.headers["Content-MD5"] = base64.b64encode(digest).decode()


class AmazonS3(Service):
    """This service makes writes and deletes conditional on ETags, and adapts where a store does not support that."""

    conditional = True
    _strips_quotes = False

    @staticmethod
    def options(access: Access) -> dict[str, Any]:
        settings = {"endpoint_url": access.endpoint, "profile": access.profile, "anon": access.anonymous}
        if access.region:
            settings["client_kwargs"] = {"region_name": access.region}  # type: ignore[assignment]
        # With a higher concurrency, s3fs asks for a file's size before each read.
        return {"max_concurrency": 1} | {name: value for name, value in settings.items() if value is not None}

    def _call(self, method: str, path: str, key_as: str | None = "Key", **details: Any) -> Any:
        bucket, _, key = path.partition("/")
        key_argument = {key_as: key} if key_as else {}
        return self.fs.call_s3(method, Bucket=bucket, **key_argument, **self.fs.req_kw, **details)

    def get(self, path: str, span: slice) -> bytes:
        try:
            return super().get(path, span)
        except OSError as error:
            if status_of(error) == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return b""
            raise

    def look(self, path: str) -> FileInfo:
        head = self._call("head_object", path)
        return FileInfo(path, head["ContentLength"], head["ETag"], head["ETag"])

    def put(self, path: str, content: bytes, replaced: FileInfo | None) -> bool:
        if not self.fences:
            return self._put_unfenced(path, content, replaced)
        try:
            # Ceph and DigitalOcean compare the ETag without its quotes, and so refuse even the right one.
            first_try = self._strips_quotes
            for strips_quotes in (first_try, not first_try):
                tag = None
                if replaced:
                    tag = replaced.tag.strip('"') if strips_quotes else replaced.tag
                if self._put_if(path, content, tag):
                    if replaced:
                        self._strips_quotes = strips_quotes
                    return True
                if not (replaced and self._is_unchanged(replaced)):
                    return False
        except OSError as error:
            if status_of(error) not in _UNSUPPORTED:  # Backblaze B2 gives such an answer.
                raise
        self.fences = False
        return self._put_unfenced(path, content, replaced)

    def _put_if(self, path: str, content: bytes, tag: str | None) -> bool:
        """Write if the object has the ETag `tag`, or with None if it is absent. Return whether it was written."""
        condition = {"IfMatch": tag, "chunksize": _HALF_OF_ONE_REQUEST} if tag else {"mode": "create"}
        try:
            self.fs.pipe_file(path, content, **condition)
        except OSError as error:
            # s3fs knows a refusal only by a field that AWS adds, and other services do not.
            status = status_of(error)
            if status == HTTPStatus.PRECONDITION_FAILED or (tag and status == HTTPStatus.NOT_FOUND):
                return False
            raise
        return True

    def _put_unfenced(self, path: str, content: bytes, replaced: FileInfo | None) -> bool:
        """Check the condition ourselves, and then write.

        Another writer could slip in between the two, so such a store must have only one.
        """
        with contextlib.suppress(FileNotFoundError):
            if self.look(path).tag != (replaced.tag if replaced else None):
                return False
        self.fs.pipe_file(path, content)
        return True

    def page(self, prefix: str, token: Any, deep: bool) -> Page:
        details = {"ContinuationToken": token} if token else {}
        if not deep:
            details["Delimiter"] = "/"
        answer = self._call("list_objects_v2", prefix, "Prefix", **details)
        bucket = prefix.partition("/")[0]
        next_token = None
        if answer.get("IsTruncated"):
            # With botocore's own parser, the dates take over half of a long listing's time.
            self.fs.session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=_parse_time)
            next_token = answer["NextContinuationToken"]
        files = [
            FileInfo(f"{bucket}/{entry['Key']}", entry["Size"], stamp=entry["ETag"], tag=entry["ETag"])
            for entry in answer.get("Contents", ())
        ]
        folders = [f"{bucket}/{entry['Prefix']}" for entry in answer.get("CommonPrefixes", ())]
        return Page(files, folders, next_token)

    def delete(self, files: list[FileInfo]) -> None:
        try:
            refused = self._delete(files, conditionally=True)
        except OSError as error:
            if status_of(error) not in (*_UNSUPPORTED, HTTPStatus.BAD_REQUEST):
                raise
            refused = files
        # Services differ in whether they take the condition, and how. What has not changed can do without it.
        if unchanged := [listed for listed in refused if self._is_unchanged(listed)]:
            self._delete(unchanged, conditionally=False)

    def _is_unchanged(self, listed: FileInfo) -> bool:
        try:
            return self.look(listed.key).tag == listed.tag
        except FileNotFoundError:
            return False

    def _delete(self, files: list[FileInfo], conditionally: bool) -> list[FileInfo]:
        """Delete the files in one request, and return those that the service did not delete.

        The answer is 200 even then, with an error for each such file, which s3fs's `rm` would drop.
        """
        by_key = {listed.key.partition("/")[2]: listed for listed in files}
        objects = [{"Key": key} | ({"ETag": listed.tag} if conditionally else {}) for key, listed in by_key.items()]
        self.fs.s3.meta.events.register("before-sign.s3.DeleteObjects", _add_md5, unique_id="frft-dask-md5")
        answer = self._call("delete_objects", files[0].key, None, Delete={"Objects": objects, "Quiet": True})
        errors = answer.get("Errors", [])
        if denied := [error["Key"] for error in errors if error["Code"] == "AccessDenied"]:
            raise PermissionError(f"{by_key[denied[0]].key} may not be deleted (AccessDenied)")
        return [by_key[error["Key"]] for error in errors]
