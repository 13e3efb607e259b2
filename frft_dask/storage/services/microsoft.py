"""Talk to Azure Blob Storage, through adlfs and the client that it holds."""

import asyncio
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Any, TypeVar

from frft_dask.storage.access import Access
from frft_dask.storage.files import WHOLE, FileInfo
from frft_dask.storage.services.failures import status_of
from frft_dask.storage.services.service import PAGE_KEYS, Page, Service

T = TypeVar("T")
_DELETES_AT_ONCE = 16
# The client's own retries wait 15 s and more. Ours take their place.
_NO_RETRIES = {"retry_total": 0}


def _listed(container: str, blob: Any) -> FileInfo:
    return FileInfo(f"{container}/{blob.name}", blob.size, blob.etag, blob.etag)


def _unless_changed(listed: FileInfo) -> dict[str, Any]:
    from azure.core import MatchConditions

    return {"etag": listed.tag, "match_condition": MatchConditions.IfNotModified}


class AzureBlobs(Service):
    """This service makes writes and deletes conditional on a blob's ETag."""

    conditional = True

    @staticmethod
    def options(access: Access) -> dict[str, Any]:
        if access.anonymous and access.endpoint:
            return {"anon": True, "connection_string": f"BlobEndpoint={access.endpoint}"}
        host = access.endpoint.partition("://")[2] if access.endpoint else access.endpoint
        settings = {"anon": access.anonymous, "account_host": host}
        return {name: value for name, value in settings.items() if value is not None}

    def _run(self, path: str, request: Callable[[Any, str], Awaitable[T]]) -> T:
        """Await `request` on fsspec's loop, giving it the container's client and the name within that container."""
        from fsspec.asyn import sync

        container, _, name = path.partition("/")

        async def call() -> T:
            return await request(self.fs.service_client.get_container_client(container), name)

        return sync(self.fs.loop, call)

    def get(self, path: str, span: slice) -> bytes:
        part = {}
        if span != WHOLE:
            # Azure cannot count from a file's end, and refuses a range that starts beyond it.
            start, stop, _ = span.indices(self.look(path).size)
            if start >= stop:
                return b""
            part = {"offset": start, "length": stop - start}

        async def download(container: Any, name: str) -> bytes:
            return await (await container.download_blob(name, **part, **_NO_RETRIES)).readall()

        return self._run(path, download)

    def look(self, path: str) -> FileInfo:
        blob = self._run(
            path, lambda container, name: container.get_blob_client(name).get_blob_properties(**_NO_RETRIES)
        )
        return _listed(path.partition("/")[0], blob)

    def put(self, path: str, content: bytes, replaced: FileInfo | None) -> bool:
        condition = {"overwrite": True, **_unless_changed(replaced)} if replaced else {"overwrite": False}
        try:
            self._run(path, lambda container, name: container.upload_blob(name, content, **condition, **_NO_RETRIES))
        except Exception as error:
            exists = getattr(error, "error_code", None) == "BlobAlreadyExists"
            if exists or status_of(error) == HTTPStatus.PRECONDITION_FAILED:
                return False
            raise
        return True

    def page(self, prefix: str, token: Any, deep: bool) -> Page:
        async def listing(container: Any, start: str) -> Page:
            method = container.list_blobs if deep else container.walk_blobs
            pages = method(name_starts_with=start or None, results_per_page=PAGE_KEYS, **_NO_RETRIES).by_page(token)
            entries = [entry async for entry in await anext(pages)]
            name = container.container_name
            files = [_listed(name, entry) for entry in entries if hasattr(entry, "etag")]
            folders = [f"{name}/{entry.name}" for entry in entries if not hasattr(entry, "etag")]
            return Page(files, folders, pages.continuation_token)

        return self._run(prefix, listing)

    def delete(self, files: list[FileInfo]) -> None:
        async def delete_one(container: Any, listed: FileInfo) -> None:
            try:
                await container.delete_blob(listed.key.partition("/")[2], **_unless_changed(listed), **_NO_RETRIES)
            except Exception as error:
                if status_of(error) not in (HTTPStatus.NOT_FOUND, HTTPStatus.PRECONDITION_FAILED):
                    raise

        async def delete_all(container: Any, _: str) -> None:
            for start in range(0, len(files), _DELETES_AT_ONCE):
                batch = files[start : start + _DELETES_AT_ONCE]
                await asyncio.gather(*(delete_one(container, listed) for listed in batch))

        self._run(files[0].key, delete_all)
