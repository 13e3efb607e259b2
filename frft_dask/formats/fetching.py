"""Opens a member where it lies. From an object store, sound and raw samples are read by ranges; any other file comes
whole into a temporary folder, since its library needs a file.
"""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, cast

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.clocks import clock_in, with_the_names_start
from frft_dask.common.dtypes import Array
from frft_dask.formats import audio, radio
from frft_dask.formats.opening import opened
from frft_dask.formats.recording import BadFileError, Recording, Stated, blamed
from frft_dask.formats.suffixes import READERS
from frft_dask.storage.files import Files
from frft_dask.storage.locations import is_local, join
from frft_dask.storage.members.roster import Member

_FETCHED_AT_ONCE, _READ_AHEAD = 16 << 20, 1 << 18
_DECODED_AT_ONCE = 1 << 18


def _is_read_by_ranges(member: Member, options: Stated) -> bool:
    reader = READERS.get(os.path.splitext(member.path)[1].lower())
    return member.size > _READ_AHEAD and bool(reader in (audio.read, radio.read_raw) or options.dtype)


class _RangedFile(io.RawIOBase):
    def __init__(self, remote: "_RemotePath") -> None:
        self._remote, self._at = remote, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._remote.st_size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        content = self._remote.read(self._at, len(buffer))
        buffer[: len(content)] = content
        self._at += len(content)
        return len(content)


class _RemotePath:
    """As much of a `Path` as the readers of sound and of raw samples use."""

    def __init__(self, files: Files, member: Member) -> None:
        self._files, self._key, self.st_size = files, member.path, member.size
        self.suffix, self.stem = PurePosixPath(member.path).suffix, PurePosixPath(member.path).stem
        self.failure: OSError | None = None  # libsndfile would print it, and go on.

    def __str__(self) -> str:
        return join(self._files.location, self._key)

    def stat(self) -> "_RemotePath":
        return self

    def open(self, mode: str) -> io.BufferedReader:
        return io.BufferedReader(_RangedFile(self), _READ_AHEAD)

    def read(self, start: int, count: int) -> bytes:
        if start >= self.st_size or self.failure:
            return b""
        try:
            return _fetched(self._files, self._key, slice(start, min(start + count, self.st_size)))
        except OSError as error:
            self.failure = error
            return b""


def _fetched(files: Files, key: str, span: slice) -> bytes:
    if (content := files.read(key, span)) is None:
        raise FileNotFoundError(f"{join(files.location, key)} is gone")
    if len(content) != span.stop - span.start:
        raise OSError(f"{span.stop - span.start:,} bytes were asked for, and {len(content):,} came")
    return content


@contextmanager
def on_this_disk(files: Files, member: Member) -> Iterator[Path]:
    """The file itself, or a copy for the while."""
    if is_local(files.location):
        yield Path(files.location, member.path)
        return
    with tempfile.TemporaryDirectory(prefix="frft-dask-") as folder:
        sizes = {member.path: member.size}
        if member.path.endswith(".sigmf-meta"):
            keys = (member.path, member.path.removesuffix("meta") + "data")
            sizes = {key: found.size for key in keys if (found := files.look(key))}
        for key, size in sizes.items():
            with Path(folder, PurePosixPath(key).name).open("wb") as file:
                for start in range(0, size, _FETCHED_AT_ONCE):
                    file.write(_fetched(files, key, slice(start, min(start + _FETCHED_AT_ONCE, size))))
        yield Path(folder, PurePosixPath(member.path).name)


def _decoded_once(found: Recording, stack: ExitStack) -> Recording:
    """Lossy sound decodes right only in sequence, and frames that overlap go back. So it is kept on the disk."""
    kept: Any = None

    def part(region: Box) -> Array:
        nonlocal kept
        if kept is None:
            kept = np.memmap(stack.enter_context(tempfile.TemporaryFile()), found.dtype, "w+", shape=found.shape)  # noqa: SIM115
            for start in range(0, len(kept), _DECODED_AT_ONCE):
                span = slice(start, min(start + _DECODED_AT_ONCE, len(kept)))
                kept[span] = found.read((span, *(slice(0, size) for size in found.shape[1:])))
        return kept[region]

    return replace(found, read=part)


@contextmanager
def opened_member(files: Files, member: Member, options: Stated, asks: bool = True) -> Iterator[Recording]:
    """Its reads give arrays of their own, in the shape that is asked for. Whatever fails raises a BadFileError."""
    url, remote = join(files.location, member.path), None
    if not member.stamp:
        raise BadFileError(f"{url} does not exist. Check the path.")
    with ExitStack() as stack:
        if not is_local(url) and _is_read_by_ranges(member, options):
            path = cast(Path, remote := _RemotePath(files, member))
        else:
            with blamed(url):
                path = stack.enter_context(on_this_disk(files, member))

        @contextmanager
        def as_the_members_fault() -> Iterator[None]:
            try:
                yield
            except BadFileError as error:
                if not (remote and remote.failure):
                    raise BadFileError(str(error).replace(str(path), url)) from None
            if remote and remote.failure:
                message = f"{url} cannot be fetched: {remote.failure}. Check the store, and run again."
                raise BadFileError(message) from remote.failure

        with as_the_members_fault():
            found = stack.enter_context(opened(path, options, asks))
        if options.time_format:
            clock, notes = with_the_names_start(clock_in(found.attrs), url, options.time_format)
            found = replace(found, attrs=found.attrs | clock.as_attrs(), notes=[*found.notes, *notes])
        inner = _decoded_once(found, stack) if isinstance(found.encoding, audio.Sound) and not found.seekable else found

        def part(region: Box) -> Array:
            with as_the_members_fault(), blamed(path):
                values = np.array(inner.read(region), found.dtype.newbyteorder("="))
                values = values.reshape([span.stop - span.start for span in region])
            return values

        def check() -> None:
            with as_the_members_fault(), blamed(path):
                found.check()

        yield replace(found, read=part, check=check, seekable=found.seekable and bool(remote or is_local(url)))
