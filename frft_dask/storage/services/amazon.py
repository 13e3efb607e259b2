"""S3, and the services that speak its protocol, through s3fs."""

import base64
import contextlib
import hashlib
from datetime import datetime
from http import HTTPStatus
from typing import Any

from frft_dask.storage.access import Access
from frft_dask.storage.files import Listed
from frft_dask.storage.services.failures import status_of
from frft_dask.storage.services.service import Page, Service

# s3fs sends up to twice its `chunksize` in one request, and S3 takes up to 5 GiB in one.
_HALF_OF_ONE_REQUEST = 5 << 29
# How a service that lacks a kind of condition answers it.
_UNSUPPORTED = (HTTPStatus.NOT_IMPLEMENTED, HTTPStatus.METHOD_NOT_ALLOWED)


def _time_of(stamp: Any) -> datetime:
    """As botocore reads it, but quick for the form that listings have."""
    from botocore.utils import parse_timestamp

    with contextlib.suppress(ValueError):
        if isinstance(stamp, str) and stamp.endswith("Z"):
            return datetime.fromisoformat(stamp)
    return parse_timestamp(stamp)


def _add_md5(request: Any, **_: Any) -> None:
    """botocore has sent a CRC in its place since 1.36, but some services delete nothing without it."""
    if "Content-MD5" not in request.headers:
        digest = hashlib.md5(request.body, usedforsecurity=False).digest()
        request.headers["Content-MD5"] = base64.b64encode(digest).decode()


class AmazonS3(Service):
    conditional = True
    _strips_quotes = False

    @staticmethod
    def options(access: Access) -> dict[str, Any]:
        given = {"endpoint_url": access.endpoint, "profile": access.profile, "anon": access.anonymous}
        if access.region:
            given["client_kwargs"] = {"region_name": access.region}  # type: ignore[assignment]
        # With more, s3fs asks for a file's size before each read.
        return {"max_concurrency": 1} | {name: value for name, value in given.items() if value is not None}

    def _call(self, method: str, path: str, key_as: str | None = "Key", **details: Any) -> Any:
        bucket, _, key = path.partition("/")
        return self.fs.call_s3(method, Bucket=bucket, **({key_as: key} if key_as else {}), **self.fs.req_kw, **details)

    def get(self, path: str, span: slice) -> bytes:
        try:
            return super().get(path, span)
        except OSError as error:
            if status_of(error) == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return b""
            raise

    def look(self, path: str) -> Listed:
        found = self._call("head_object", path)
        return Listed(path, found["ContentLength"], found["ETag"], found["ETag"])

    def put(self, path: str, content: bytes, replaced: Listed | None) -> bool:
        if not self.fences:
            return self._put_unfenced(path, content, replaced)
        try:
            # Ceph and DigitalOcean compare the ETag without its quotes, and so refuse even the right one.
            for strips in (known := self._strips_quotes, not known):
                if self._put_if(path, content, replaced and (replaced.tag.strip('"') if strips else replaced.tag)):
                    self._strips_quotes = strips if replaced else self._strips_quotes
                    return True
                if not (replaced and self._is_unchanged(replaced)):
                    return False
        except OSError as error:
            if status_of(error) not in _UNSUPPORTED:  # As Backblaze B2 answers.
                raise
        self.fences = False
        return self._put_unfenced(path, content, replaced)

    def _put_if(self, path: str, content: bytes, tag: str | None) -> bool:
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

    def _put_unfenced(self, path: str, content: bytes, replaced: Listed | None) -> bool:
        """The condition is looked at first. Another writer can slip in between, which is why there must be none."""
        with contextlib.suppress(FileNotFoundError):
            if self.look(path).tag != (replaced and replaced.tag):
                return False
        self.fs.pipe_file(path, content)
        return True

    def page(self, prefix: str, token: Any, deep: bool) -> Page:
        details = ({"ContinuationToken": token} if token else {}) | ({} if deep else {"Delimiter": "/"})
        found, bucket = self._call("list_objects_v2", prefix, "Prefix", **details), prefix.partition("/")[0]
        if found.get("IsTruncated"):  # Else the parsing of dates takes over half of a long listing's time.
            self.fs.session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=_time_of)
        return Page(
            [
                Listed(f"{bucket}/{each['Key']}", each["Size"], *[each["ETag"]] * 2)
                for each in found.get("Contents", ())
            ],
            [f"{bucket}/{each['Prefix']}" for each in found.get("CommonPrefixes", ())],
            found.get("IsTruncated") and found["NextContinuationToken"],
        )

    def delete(self, files: list[Listed]) -> None:
        try:
            refused = self._delete(files, conditionally=True)
        except OSError as error:
            if status_of(error) not in (*_UNSUPPORTED, HTTPStatus.BAD_REQUEST):
                raise
            refused = files
        # Services differ in whether they take the condition, and how. What has not changed can do without it.
        if unchanged := [each for each in refused if self._is_unchanged(each)]:
            self._delete(unchanged, conditionally=False)

    def _is_unchanged(self, listed: Listed) -> bool:
        try:
            return self.look(listed.key).tag == listed.tag
        except FileNotFoundError:
            return False

    def _delete(self, files: list[Listed], conditionally: bool) -> list[Listed]:
        """Returns those that stay. The answer is 200 even then, with an error for each, which s3fs's `rm` drops."""
        by_key = {each.key.partition("/")[2]: each for each in files}
        objects = [{"Key": key} | ({"ETag": each.tag} if conditionally else {}) for key, each in by_key.items()]
        self.fs.s3.meta.events.register("before-sign.s3.DeleteObjects", _add_md5, unique_id="frft-dask-md5")
        answer = self._call("delete_objects", files[0].key, None, Delete={"Objects": objects, "Quiet": True})
        errors = answer.get("Errors", [])
        if denied := [each["Key"] for each in errors if each["Code"] == "AccessDenied"]:
            raise PermissionError(f"{by_key[denied[0]].key} may not be deleted (AccessDenied)")
        return [by_key[each["Key"]] for each in errors]
