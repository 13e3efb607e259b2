"""Whole files under one location. A reader sees a file's old content or its new one, never a part."""

import contextlib
import json
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import fsspec

from frft_dask.errors import InputError
from frft_dask.storage.locations import is_local, join
from frft_dask.storage.retry import patiently

Part = bytes | memoryview
Content = Part | tuple[Part, ...]
Drafts = dict[str, str]
_UPLOADS_AT_ONCE = 8


def parts(content: Content) -> tuple[Part, ...]:
    return content if isinstance(content, tuple) else (content,)


class Listed(NamedTuple):
    key: str
    size: int
    stamp: str  # Changes when the file is written again.


class Files(ABC):
    """Holds no connection and no credentials, so it can travel in a task."""

    def __init__(self, location: str) -> None:
        self.location = location

    @staticmethod
    def at(location: str, drafts: str = "") -> "Files":
        """`drafts` is the folder, within the location, for local files that are still being written."""
        return _Local(location, drafts) if is_local(location) else _Remote(location)

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """None where there is no such file."""

    @abstractmethod
    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        """Begin to write files. Their contents are not needed after this."""

    @abstractmethod
    def publish(self, drafts: Drafts) -> None:
        """When this returns, the files are in place and would outlast a power cut."""

    @abstractmethod
    def discard(self, drafts: Drafts) -> None: ...

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several who try at once, one gets True."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file or a folder, if it exists."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """What a folder holds directly."""

    @abstractmethod
    def walk(self, key: str = "") -> Iterator[Listed]:
        """Every file below a folder, with keys that start from it."""

    def write_all(self, contents: Mapping[str, Content]) -> None:
        self.publish(self.draft(contents))

    def write(self, key: str, content: Content) -> None:
        self.write_all({key: content})

    def read_json(self, key: str) -> Any:
        """None where the file is missing or damaged."""
        with contextlib.suppress(ValueError):
            return json.loads(self.read(key) or b"null")
        return None

    def write_json(self, key: str, value: Any) -> None:
        self.write(key, json.dumps(value, allow_nan=False).encode())


def _sync_folder(path: str) -> None:
    # Windows and some network file systems cannot do this, and need not.
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _make_folders(folders: Iterable[str]) -> None:
    for folder in folders:
        if not os.path.isdir(folder):
            _make_folders([parent := os.path.dirname(folder)])
            os.makedirs(folder, exist_ok=True)
            _sync_folder(parent)


class _Local(Files):
    def __init__(self, location: str, drafts: str) -> None:
        super().__init__(location)
        self._drafts = join(location, drafts)

    @patiently
    def read(self, key: str) -> bytes | None:
        try:
            with open(join(self.location, key), "rb") as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    @patiently
    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        drafts = {key: f"{self._drafts}/{uuid.uuid4().hex}.draft" for key in contents}
        try:
            _make_folders([self._drafts])
            for key, content in contents.items():
                with open(drafts[key], "wb") as file:
                    file.writelines(parts(content))
        except BaseException:
            self.discard(drafts)
            raise
        return drafts

    def publish(self, drafts: Drafts, move: Callable[[str, str], None] | None = None) -> None:
        paths = {draft: join(self.location, key) for key, draft in drafts.items()}
        folders = {os.path.dirname(path) for path in paths.values()}
        try:
            for draft in paths:
                # A failed sync is not tried again: the system may have dropped the data, and would then succeed.
                with open(draft, "rb+") as file:
                    os.fsync(file.fileno())
            patiently(_make_folders)(folders)
            for draft, path in paths.items():
                patiently(move or os.replace)(draft, path)
            for folder in folders:
                _sync_folder(folder)
        finally:
            self.discard(drafts)

    def discard(self, drafts: Drafts) -> None:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                os.unlink(draft)

    def create(self, key: str, content: bytes) -> bool:
        def exclusively(draft: str, path: str) -> None:
            try:
                os.link(draft, path)
            except OSError:
                # Some file systems have no hard links. If the file exists, this fails too.
                with open(path, "xb") as file:
                    file.write(content)

        with contextlib.suppress(FileExistsError):
            self.publish(self.draft({key: content}), exclusively)
        return self.read(key) == content

    @patiently
    def remove(self, key: str) -> None:
        path = join(self.location, key)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(path) if os.path.isdir(path) and not os.path.islink(path) else os.unlink(path)

    @patiently
    def names(self, key: str = "") -> list[str]:
        try:
            return os.listdir(join(self.location, key))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def walk(self, key: str = "") -> Iterator[Listed]:
        with contextlib.suppress(FileNotFoundError), os.scandir(join(self.location, key)) as entries:
            for entry in entries:
                if entry.is_dir():
                    below = self.walk(f"{key}/{entry.name}" if key else entry.name)
                    yield from (each._replace(key=f"{entry.name}/{each.key}") for each in below)
                else:
                    with contextlib.suppress(FileNotFoundError):
                        status = entry.stat()
                        yield Listed(entry.name, status.st_size, str(status.st_mtime_ns))


def file_system(location: str) -> tuple[Any, str]:
    """fsspec's file system for a URL, and the path in it."""
    try:
        return fsspec.core.url_to_fs(location)
    except ImportError as error:
        cure = "Install it with: pip install 'frft-dask[s3]'" if "s3" in location.partition("://")[0] else error
        raise InputError(f"The library that reads {location} is missing. {cure}") from None
    except ValueError as error:
        raise InputError(f"{location} cannot be opened: {error}. Give a path or a URL such as s3://...") from None


class _Remote(Files):
    def _at(self, key: str) -> tuple[Any, str]:
        fs, root = file_system(self.location)
        # Listings that fsspec has cached know nothing of other writers.
        fs.invalidate_cache()
        return fs, join(root, key) if root else key

    @patiently
    def read(self, key: str) -> bytes | None:
        fs, path = self._at(key)
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            return fs.cat_file(path)
        return None

    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        """An object appears whole or not at all, so it needs no draft."""
        fs, root = self._at("")

        # Each file is tried again by itself: among many, one or another would fail every time.
        @patiently
        def put(key: str) -> None:
            fs.pipe_file(join(root, key), b"".join(parts(contents[key])))

        with ThreadPoolExecutor(_UPLOADS_AT_ONCE) as pool:
            list(pool.map(put, contents))
        return {}

    def publish(self, drafts: Drafts) -> None:
        pass

    def discard(self, drafts: Drafts) -> None:
        pass

    @patiently
    def create(self, key: str, content: bytes) -> bool:
        fs, path = self._at(key)
        with contextlib.suppress(FileExistsError):
            fs.pipe_file(path, content, mode="create")
        # An earlier try may have landed although its answer was lost.
        return self.read(key) == content

    @patiently
    def remove(self, key: str) -> None:
        fs, path = self._at(key)
        with contextlib.suppress(FileNotFoundError):
            fs.rm(path, recursive=True)

    @patiently
    def names(self, key: str = "") -> list[str]:
        fs, path = self._at(key)
        with contextlib.suppress(FileNotFoundError):
            found = [name.rstrip("/") for name in fs.ls(path, detail=False)]
            return [name.rpartition("/")[2] for name in found if name != path]
        return []

    @patiently
    def walk(self, key: str = "") -> Iterator[Listed]:
        fs, path = self._at(key)
        found = fs.find(path, detail=True)
        stamps = ("ETag", "etag", "md5Hash", "mtime", "last_modified", "CRC", "created")
        return (
            Listed(name[len(path) :].lstrip("/"), info["size"], next((str(info[s]) for s in stamps if s in info), ""))
            for name, info in found.items()
        )
