"""Azure Blob Storage, through adlfs and the client that it holds."""

import asyncio
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Any, TypeVar

from frft_dask.storage.access import Access
from frft_dask.storage.files import WHOLE, Listed
from frft_dask.storage.services.failures import status_of
from frft_dask.storage.services.service import PAGE_KEYS, Page, Service

T = TypeVar("T")
_DELETES_AT_ONCE = 16
# The client's own retries wait 15 s and more. Ours take their place.
_ONCE = {"retry_total": 0}


def _listed(container: str, blob: Any) -> Listed:
    return Listed(f"{container}/{blob.name}", blob.size, blob.etag, blob.etag)


def _unless_changed(listed: Listed) -> dict[str, Any]:
    from azure.core import MatchConditions

    return {"etag": listed.tag, "match_condition": MatchConditions.IfNotModified}


class AzureBlobs(Service):
    conditional = True

    @staticmethod
    def options(access: Access) -> dict[str, Any]:
        if access.anonymous and access.endpoint:
            return {"anon": True, "connection_string": f"BlobEndpoint={access.endpoint}"}
        given = {"anon": access.anonymous, "account_host": access.endpoint and access.endpoint.partition("://")[2]}
        return {name: value for name, value in given.items() if value is not None}

    def _run(self, path: str, request: Callable[[Any, str], Awaitable[T]]) -> T:
        """`request` takes the container's client and the name within it."""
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
            return await (await container.download_blob(name, **part, **_ONCE)).readall()

        return self._run(path, download)

    def look(self, path: str) -> Listed:
        found = self._run(path, lambda container, name: container.get_blob_client(name).get_blob_properties(**_ONCE))
        return _listed(path.partition("/")[0], found)

    def put(self, path: str, content: bytes, replaced: Listed | None) -> bool:
        condition = {"overwrite": True, **_unless_changed(replaced)} if replaced else {"overwrite": False}
        try:
            self._run(path, lambda container, name: container.upload_blob(name, content, **condition, **_ONCE))
        except Exception as error:
            exists = getattr(error, "error_code", None) == "BlobAlreadyExists"
            if exists or status_of(error) == HTTPStatus.PRECONDITION_FAILED:
                return False
            raise
        return True

    def page(self, prefix: str, token: Any, deep: bool) -> Page:
        async def listing(container: Any, start: str) -> Page:
            method = container.list_blobs if deep else container.walk_blobs
            pages = method(name_starts_with=start or None, results_per_page=PAGE_KEYS, **_ONCE).by_page(token)
            found, name = [each async for each in await anext(pages)], container.container_name
            files = [_listed(name, each) for each in found if hasattr(each, "etag")]
            return Page(
                files, [f"{name}/{each.name}" for each in found if not hasattr(each, "etag")], pages.continuation_token
            )

        return self._run(prefix, listing)

    def delete(self, files: list[Listed]) -> None:
        async def delete_one(container: Any, listed: Listed) -> None:
            try:
                await container.delete_blob(listed.key.partition("/")[2], **_unless_changed(listed), **_ONCE)
            except Exception as error:
                if status_of(error) not in (HTTPStatus.NOT_FOUND, HTTPStatus.PRECONDITION_FAILED):
                    raise

        async def delete_all(container: Any, _: str) -> None:
            for at in range(0, len(files), _DELETES_AT_ONCE):
                await asyncio.gather(*(delete_one(container, each) for each in files[at : at + _DELETES_AT_ONCE]))

        self._run(files[0].key, delete_all)
