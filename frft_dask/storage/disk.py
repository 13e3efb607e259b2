"""Read and write whole files on a local or a network disk.

Every change is one rename out of, or into, the folder of drafts. First the draft is made, then the guard is asked, and
then comes the rename. The next holder of the lease begins by deleting that folder. So however long an earlier writer
sleeps after asking, its rename fails.
"""

import contextlib
import ctypes
import errno
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping

from frft_dask.storage.files import WHOLE, Content, Drafts, FileInfo, Files, KeyFilter, parts
from frft_dask.storage.locations import join
from frft_dask.storage.retry import retrying, retrying_if_locked

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


def _sync_folder(path: str) -> None:
    # Windows and some network file systems cannot do this, and need not.
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _sync_file(path: str) -> None:
    # A failed sync is not tried again: the system may have dropped the data, and would then succeed.
    with retrying_if_locked(open)(path, "rb+") as file:
        os.fsync(file.fileno())


def _sync_trees(folders: list[str]) -> None:
    """Sync all that the folders hold. On Linux one call does that, far sooner than one for each file."""
    if sys.platform == "linux":
        descriptor = os.open(folders[0], os.O_RDONLY)
        try:
            if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
                code = ctypes.get_errno()
                raise OSError(code, os.strerror(code), folders[0])
        finally:
            os.close(descriptor)
    else:
        for folder in folders:
            for subfolder, _, names in os.walk(folder):
                for name in names:
                    _sync_file(os.path.join(subfolder, name))
                _sync_folder(subfolder)


def _make_folders(folders: Iterable[str]) -> None:
    for folder in folders:
        if not os.path.isdir(folder):
            if (parent := os.path.dirname(folder)) == folder:
                raise FileNotFoundError(errno.ENOENT, "There is no such drive or share", folder)
            _make_folders([parent])
            os.makedirs(folder, exist_ok=True)
            _sync_folder(parent)


def _read(path: str, span: slice) -> bytes:
    with open(path, "rb") as file:
        if span == WHOLE:
            return file.read()
        start, stop, _ = span.indices(os.fstat(file.fileno()).st_size)
        file.seek(start)
        return file.read(stop - start)


@retrying_if_locked
def _delete(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.unlink(path)
    if os.path.lexists(path):
        raise OSError(errno.EBUSY, f"{path} is still there after it was deleted")


class DiskFiles(Files):
    """These files lie on a disk. Each is written in the subfolder `drafts`, synced, and then renamed into place."""

    quick_listing = 50_000
    poll_seconds = 0.5

    def __init__(self, location: str, drafts: str) -> None:
        super().__init__(location)
        self._drafts = join(location, drafts)

    def _new_draft(self) -> str:
        return f"{self._drafts}/{uuid.uuid4().hex}.draft"

    def _refresh(self, key: str) -> None:
        """Open each folder on the way to `key`, so that NFS asks its server again.

        Otherwise it remembers for up to a minute that a file is absent.
        """
        folders = key.split("/")[:-1]
        with contextlib.suppress(OSError):
            for depth in range(len(folders) + 1):
                os.scandir(os.path.join(self.location, *folders[:depth])).close()

    @retrying
    def read(self, key: str, span: slice = WHOLE) -> bytes | None:
        path = join(self.location, key)
        with contextlib.suppress(*_ABSENT):
            return _read(path, span)
        self._refresh(key)
        with contextlib.suppress(*_ABSENT):
            return _read(path, span)
        return None

    @retrying
    def draft(self, contents: Mapping[str, Content]) -> Drafts:
        self.guard.check_if_due()
        drafts = {key: self._new_draft() for key in contents}
        try:
            _make_folders([self._drafts])
            for key, content in contents.items():
                with open(drafts[key], "wb") as file:
                    file.writelines(parts(content))
        except BaseException:
            self.discard(drafts)
            raise
        return drafts

    @retrying
    def draft_folder(self, key: str, contents: Mapping[str, Content]) -> Drafts:
        self.guard.check_if_due()
        draft = self._new_draft()
        os.makedirs(draft)
        try:
            folders: set[str] = set()
            for name in contents:
                folders.update(name[:end] for end, character in enumerate(name) if character == "/")
            for folder in sorted(folders):
                os.mkdir(f"{draft}/{folder}")
            for name, content in contents.items():
                with open(f"{draft}/{name}", "wb") as file:
                    file.writelines(parts(content))
        except BaseException:
            self.discard({f"{key}/": draft})
            self.guard.check_now()  # A successor may have deleted the drafts.
            raise
        return {f"{key}/": draft}

    def publish(self, drafts: Drafts, move: Callable[[str, str], None] | None = None) -> None:
        """Sync the drafts, ask the guard, and move them into place with `move`, which by default is `os.replace`."""
        paths = {draft: join(self.location, key.removesuffix("/")) for key, draft in drafts.items()}
        trees = [draft for key, draft in drafts.items() if key.endswith("/")]
        folders = {os.path.dirname(path) for path in paths.values()}
        try:
            if trees:
                _sync_trees(trees)
            for draft in paths.keys() - trees:
                _sync_file(draft)
            if replaced := [paths[draft] for draft in trees if os.path.lexists(paths[draft])]:
                self._discard_through_drafts(replaced)
            self.guard.check_now()
            retrying(_make_folders)(folders)
            for draft, path in paths.items():
                retrying_if_locked(move or os.replace)(draft, path)
            for folder in folders:
                _sync_folder(folder)
        except FileNotFoundError:
            self.guard.check_now()  # The likely cause is a takeover, for which the guard raises a clearer error.
            raise
        finally:
            self.discard(drafts)

    def discard(self, drafts: Drafts) -> None:
        for key, draft in drafts.items():
            with contextlib.suppress(OSError):
                if key.endswith("/"):
                    shutil.rmtree(draft)
                else:
                    os.unlink(draft)

    def create(self, key: str, content: bytes) -> bool:
        def move_if_absent(draft: str, path: str) -> None:
            try:
                os.link(draft, path)
            except OSError:
                # Some file systems have no hard links. If the file exists, this fails too.
                with open(path, "xb") as file:
                    file.write(content)

        with contextlib.suppress(FileExistsError):
            self.publish(self.draft({key: content}), move_if_absent)
        return self.read(key) == content

    def enforces_creation(self, key: str, content: bytes) -> bool:
        return True

    def remove(self, key: str) -> None:
        self._refresh(key)
        path = join(self.location, key)
        if not os.path.lexists(path):
            return
        if f"{self._drafts}/".startswith(f"{path}/"):
            self.guard.check_now()
            _delete(path)
            return
        self._discard_through_drafts([path])
        _sync_folder(os.path.dirname(path))

    def remove_chosen(self, folder: str, chosen: KeyFilter) -> None:
        top = join(self.location, folder)
        self._discard_through_drafts(f"{top}/{listed.key}" for listed in self.walk(folder) if chosen(listed.key))
        for subfolder, _, _ in os.walk(top):
            _sync_folder(subfolder)

    def _discard_through_drafts(self, paths: Iterable[str]) -> None:
        """Delete files or folders by first renaming them into a draft, which fails once a successor has taken over."""
        dustbin = self._new_draft()
        _make_folders([dustbin])
        try:
            self.guard.check_now()
            for number, path in enumerate(paths):
                try:
                    retrying_if_locked(os.rename)(path, f"{dustbin}/{number}")
                except FileNotFoundError:
                    self.guard.check_now()
                    if os.path.lexists(path):
                        raise
        finally:
            _delete(dustbin)

    @retrying
    def names(self, key: str = "") -> list[str]:
        self._refresh(key)
        try:
            return os.listdir(join(self.location, key))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def look(self, key: str) -> FileInfo | None:
        try:
            status = os.stat(join(self.location, key))
        except OSError as error:
            if isinstance(error, _ABSENT) or error.errno == errno.ELOOP:
                return None
            raise
        return None if stat.S_ISDIR(status.st_mode) else FileInfo(key, status.st_size, str(status.st_mtime_ns))

    def walk(self, key: str = "", entered: KeyFilter | None = None) -> Iterator[FileInfo]:
        self._refresh(key)
        return _walk(join(self.location, key), "", entered)


def _walk(folder: str, prefix: str, entered: KeyFilter | None) -> Iterator[FileInfo]:
    with contextlib.suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            key = prefix + entry.name
            try:
                status = entry.stat()
            except OSError as error:
                if entry.is_symlink():  # It leads nowhere, or to itself. Among a user's files it must not go unseen.
                    if entered:
                        yield FileInfo(key, 0, "")
                elif not isinstance(error, FileNotFoundError):
                    raise
                continue
            if not stat.S_ISDIR(status.st_mode):
                yield FileInfo(key, status.st_size, str(status.st_mtime_ns), is_link=entry.is_symlink())
            elif entered is None or entered(key):
                yield from _walk(entry.path, f"{key}/", entered)
