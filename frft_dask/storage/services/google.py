"""Talk to Google Cloud Storage, through gcsfs and the JSON API."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import Any

from frft_dask.storage.access import Access
from frft_dask.storage.files import FileInfo
from frft_dask.storage.services.failures import status_of
from frft_dask.storage.services.service import Page, Service

_DELETES_AT_ONCE = 16
# The generation of a file that does not exist.
_ABSENT = "0"


def _listed(bucket: str, resource: dict[str, Any]) -> FileInfo:
    stamp = resource.get("etag") or resource.get("md5Hash", "")
    return FileInfo(f"{bucket}/{resource['name']}", int(resource["size"]), stamp, str(resource["generation"]))


class GoogleStorage(Service):
    """This service makes writes and deletes conditional on an object's generation."""

    conditional = True

    @staticmethod
    def options(access: Access) -> dict[str, Any]:
        """Return the options for gcsfs, which by itself goes without credentials where it finds none."""
        settings = {"endpoint_url": access.endpoint, "token": "anon" if access.anonymous else None}
        return {name: value for name, value in settings.items() if value}

    @staticmethod
    def open(url: str, options: dict[str, Any]) -> tuple[Any, str]:
        # The class that fsspec would choose first asks Google for a bucket's kind, whatever the endpoint.
        from gcsfs.core import GCSFileSystem

        return GCSFileSystem(**options), url.partition("://")[2]

    def get(self, path: str, span: slice) -> bytes:
        try:
            return super().get(path, span)
        except Exception as error:
            if status_of(error) == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return b""
            raise

    def look(self, path: str) -> FileInfo:
        bucket, _, key = path.partition("/")
        return _listed(bucket, self.fs.call("GET", "b/{}/o/{}", bucket, key, json_out=True))

    def put(self, path: str, content: bytes, replaced: FileInfo | None) -> bool:
        bucket, _, key = path.partition("/")
        url = f"{self.fs.base.replace('/storage/v1/', '/upload/storage/v1/')}b/{bucket}/o"
        details = {"uploadType": "media", "name": key, "ifGenerationMatch": replaced.tag if replaced else _ABSENT}
        try:
            self.fs.call("POST", url, data=content, headers={"Content-Type": "application/octet-stream"}, **details)
        except Exception as error:
            if _is_refusal(error):
                return False
            raise
        return True

    def page(self, prefix: str, token: Any, deep: bool) -> Page:
        bucket, _, start = prefix.partition("/")
        details = {"prefix": start or None, "pageToken": token, "delimiter": None if deep else "/"}
        answer = self.fs.call("GET", "b/{}/o", bucket, json_out=True, **details)
        folders = [f"{bucket}/{folder}" for folder in answer.get("prefixes", ())]
        files = [_listed(bucket, resource) for resource in answer.get("items", ())]
        return Page(files, folders, answer.get("nextPageToken"))

    def delete(self, files: list[FileInfo]) -> None:
        with ThreadPoolExecutor(_DELETES_AT_ONCE) as pool:
            list(pool.map(self._delete, files))

    def _delete(self, listed: FileInfo) -> None:
        try:
            with contextlib.suppress(FileNotFoundError):
                self.fs.call("DELETE", "b/{}/o/{}", *listed.key.split("/", 1), ifGenerationMatch=listed.tag)
        except Exception as error:
            if not _is_refusal(error):
                raise


def _is_refusal(error: Exception) -> bool:
    return isinstance(error, FileExistsError) or status_of(error) == HTTPStatus.PRECONDITION_FAILED
