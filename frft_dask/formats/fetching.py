"""Open a collection's member as a recording, whether it is on a disk or in an object store.

From an object store, sound and raw samples are read by byte ranges. Any other file is downloaded whole into a temporary
folder, since its library needs a local file.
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
from frft_dask.common.clocks import clock_in, with_start_from_name
from frft_dask.common.dtypes import Array
from frft_dask.formats import audio, radio
from frft_dask.formats.opening import open_recording
from frft_dask.formats.recording import BadFileError, ReaderOptions, Recording, as_bad_file_error
from frft_dask.formats.suffixes import READERS
from frft_dask.storage.files import Files
from frft_dask.storage.locations import is_local, join
from frft_dask.storage.members.member_list import Member

_FETCHED_AT_ONCE = 16 << 20
_READ_AHEAD = 1 << 18
_DECODED_AT_ONCE = 1 << 18


def _is_read_by_ranges(member: Member, options: ReaderOptions) -> bool:
    reader = READERS.get(os.path.splitext(member.path)[1].lower())
    return member.size > _READ_AHEAD and bool(reader in (audio.read, radio.read_raw) or options.dtype)


class _RangedFile(io.RawIOBase):
    """A ranged file reads an object in a store by byte ranges."""

    def __init__(self, remote: "_RemotePath") -> None:
        self._remote = remote
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._remote.st_size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._remote.read(self._position, len(buffer))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


class _RemotePath:
    """A remote path imitates as much of a `Path` as the readers of sound and of raw samples use."""

    def __init__(self, files: Files, member: Member) -> None:
        self._files, self._key, self.st_size = files, member.path, member.size
        self.suffix, self.stem = PurePosixPath(member.path).suffix, PurePosixPath(member.path).stem
        # An error is kept here and not raised, since libsndfile would only print it and continue.
        self.failure: OSError | None = None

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
            return _fetch_range(self._files, self._key, slice(start, min(start + count, self.st_size)))
        except OSError as error:
            self.failure = error
            return b""


def _fetch_range(files: Files, key: str, span: slice) -> bytes:
    if (content := files.read(key, span)) is None:
        raise FileNotFoundError(f"{join(files.location, key)} is gone")
    if len(content) != span.stop - span.start:
        raise OSError(f"{span.stop - span.start:,} bytes were asked for, and {len(content):,} came")
    return content


@contextmanager
def as_local_file(files: Files, member: Member) -> Iterator[Path]:
    """Yield a local path for a member: that of the file itself, or of a temporary copy if the file is remote."""
    if is_local(files.location):
        yield Path(files.location, member.path)
        return
    with tempfile.TemporaryDirectory(prefix="frft-dask-") as folder:
        sizes = {member.path: member.size}
        if member.path.endswith(".sigmf-meta"):
            keys = (member.path, member.path.removesuffix("meta") + "data")
            sizes = {key: entry.size for key in keys if (entry := files.look(key))}
        for key, size in sizes.items():
            with Path(folder, PurePosixPath(key).name).open("wb") as file:
                for start in range(0, size, _FETCHED_AT_ONCE):
                    file.write(_fetch_range(files, key, slice(start, min(start + _FETCHED_AT_ONCE, size))))
        yield Path(folder, PurePosixPath(member.path).name)


def _decoded_once(recording: Recording, stack: ExitStack) -> Recording:
    """Return a recording that decodes the whole sound into a temporary file when it is first read.

    Lossy sound decodes correctly only in order, but overlapping frames need to go back.
    """
    decoded: Any = None

    def read_box(region: Box) -> Array:
        nonlocal decoded
        if decoded is None:
            file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            decoded = np.memmap(file, recording.dtype, "w+", shape=recording.shape)
            for start in range(0, len(decoded), _DECODED_AT_ONCE):
                span = slice(start, min(start + _DECODED_AT_ONCE, len(decoded)))
                decoded[span] = recording.read((span, *(slice(0, size) for size in recording.shape[1:])))
        return decoded[region]

    return replace(recording, read=read_box)


@contextmanager
def open_member_file(files: Files, member: Member, options: ReaderOptions, asks: bool = True) -> Iterator[Recording]:
    """Open a member as a recording, and turn every failure into a `BadFileError` that names the member's URL.

    Each read returns a new array in native byte order, with the shape of the box. `asks` is as in `opening.py`.
    """
    url = join(files.location, member.path)
    remote = None
    if not member.stamp:
        raise BadFileError(f"{url} does not exist. Check the path.")
    with ExitStack() as stack:
        if not is_local(url) and _is_read_by_ranges(member, options):
            remote = _RemotePath(files, member)
            path = cast(Path, remote)
        else:
            with as_bad_file_error(url):
                path = stack.enter_context(as_local_file(files, member))

        @contextmanager
        def errors_naming_the_url() -> Iterator[None]:
            try:
                yield
            except BadFileError as error:
                if not (remote and remote.failure):
                    raise BadFileError(str(error).replace(str(path), url)) from None
            if remote and remote.failure:
                message = f"{url} cannot be fetched: {remote.failure}. Check the store, and run again."
                raise BadFileError(message) from remote.failure

        with errors_naming_the_url():
            recording = stack.enter_context(open_recording(path, options, asks))
        if options.time_format:
            clock, notes = with_start_from_name(clock_in(recording.attrs), url, options.time_format)
            recording = replace(recording, attrs=recording.attrs | clock.as_attrs(), notes=[*recording.notes, *notes])
        is_sequential_sound = isinstance(recording.encoding, audio.SoundFormat) and not recording.seekable
        source = _decoded_once(recording, stack) if is_sequential_sound else recording

        def read_box(region: Box) -> Array:
            with errors_naming_the_url(), as_bad_file_error(path):
                values = np.array(source.read(region), recording.dtype.newbyteorder("="))
                values = values.reshape([span.stop - span.start for span in region])
            return values

        def check() -> None:
            with errors_naming_the_url(), as_bad_file_error(path):
                recording.check()

        seekable = recording.seekable and bool(remote or is_local(url))
        yield replace(recording, read=read_box, check=check, seekable=seekable)
