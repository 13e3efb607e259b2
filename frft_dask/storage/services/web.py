"""Read from a plain web server, through the session of fsspec's HTTP file system."""

import re
import tempfile
from http import HTTPStatus
from typing import IO, Any

from frft_dask.storage.files import WHOLE
from frft_dask.storage.services.service import Service

_COPIED_AT_ONCE = 1 << 20


def _range_header(span: slice) -> str:
    start = span.start or 0
    if start < 0:
        return f"bytes={start}"
    last = "" if span.stop is None else span.stop - 1
    return f"bytes={start}-{last}"


class WebServer(Service):
    """This service reads parts of files with range requests of its own.

    HTTP lets a server ignore a range and send the whole file. Only the status tells, and fsspec does not give it.
    """

    _copied: tuple[tuple[str | None, ...], IO[bytes]] | None = None
    """This holds the version of the last file that came whole, and a copy from which to read its other parts."""

    def get(self, path: str, span: slice) -> bytes:
        from fsspec.asyn import sync

        return super().get(path, span) if span == WHOLE else sync(self.fs.loop, self._get_part, path, span)

    async def _get_part(self, path: str, span: slice) -> bytes:
        session = await self.fs.set_session()
        # A range counts the bytes as they are sent, so they must not be compressed.
        headers = self.fs.kwargs.get("headers", {}) | {"Range": _range_header(span), "Accept-Encoding": "identity"}
        async with session.get(self.fs.encode_url(path), **(self.fs.kwargs | {"headers": headers})) as response:
            if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return b""
            response.raise_for_status()
            if response.status != HTTPStatus.PARTIAL_CONTENT:
                return await self._part_of_whole(path, response, span)
            sent = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", ""))
            start = span.start or 0
            if sent and start >= 0 and start != int(sent[1]):
                raise OSError(f"The server sent another part of {path} than was asked for")
            return await response.read()

    async def _part_of_whole(self, path: str, response: Any, span: slice) -> bytes:
        stamps = [response.headers.get(name) for name in ("ETag", "Last-Modified")]
        version = (path, response.headers.get("Content-Length"), *stamps)
        if self._copied and self._copied[0] == version and any(stamps):
            file = self._copied[1]
        else:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            async for piece in response.content.iter_chunked(_COPIED_AT_ONCE):
                file.write(piece)
            if self._copied:
                self._copied[1].close()
            self._copied = (version, file)
        start, stop, _ = span.indices(file.seek(0, 2))
        file.seek(start)
        return file.read(stop - start)
