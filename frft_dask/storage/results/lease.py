"""Who writes to an output, and how their job stands.

Each writer creates the next numbered file, which only one can do, and rewrites it as a heartbeat. The
highest number holds the lease; an earlier holder that wakes up finds its successor's file and stops.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

import psutil

from frft_dask.errors import InputError, RunError
from frft_dask.storage.files import Files
from frft_dask.storage.retry import is_storage_error

JOB = "_frft_dask"
FOLDER = f"{JOB}/leases"
# How long a silent holder on another host counts as alive, and how long a job may wait for a worker.
SILENCE_SECONDS = 60.0
QUEUE_SECONDS = 600.0
POLL_SECONDS = 0.5
_BEAT_SECONDS = 5.0

# The leases that this process has let go, in case a full disk kept it from saying so.
_released: set[str] = set()


class CancelledJobError(RunError):
    """Someone asked for the job to stop."""


def _pid_space() -> str:
    """Names the set of processes within which a process id means something."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return ""


@dataclass(frozen=True)
class Holder:
    job: str
    state: str
    generation: int = 0
    host: str = field(default_factory=socket.gethostname)
    pid_space: str = field(default_factory=_pid_space)
    pid: int = field(default_factory=os.getpid)
    born: float = field(default_factory=lambda: psutil.Process().create_time())
    beat: float = field(default_factory=time.time)
    error: str | None = None
    nonce: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def active(self) -> bool:
        """Whether it is queued or running, as far as can be told from here."""
        if self.state == "queued":
            return time.time() - self.beat < QUEUE_SECONDS
        if self.state != "running" or self.nonce in _released:
            return False
        if (self.host, self.pid_space) != (socket.gethostname(), _pid_space()):
            return time.time() - self.beat < SILENCE_SECONDS
        if time.time() - self.beat > QUEUE_SECONDS:
            return False  # A process may outlive its job, and a full disk may have kept it from saying so.
        try:
            process = psutil.Process(self.pid)
            return abs(process.create_time() - self.born) < 2 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False


def _key(generation: int) -> str:
    return f"{FOLDER}/{generation}.json"


def current(files: Files) -> Holder | None:
    names = (name.removesuffix(".json") for name in files.names(FOLDER))
    if not (generation := max((int(name) for name in names if name.isdigit()), default=0)):
        return None
    stored = files.read_json(_key(generation))
    if not isinstance(stored, dict) or not {"job", "state"} <= stored.keys():
        return Holder("", "interrupted", generation)
    return Holder(**{each.name: stored[each.name] for each in fields(Holder) if each.name in stored})


def refuse_if_held(files: Files, holder: Holder | None) -> None:
    if holder and holder.active:
        raise InputError(
            f"Another job is {holder.state} on {files.location} (process {holder.pid} on {holder.host}). "
            f"Wait for it, or stop it with `frft-dask cancel`. If its host has died, the output is free "
            f"{SILENCE_SECONDS:.0f} s after its last sign of life."
        )


@dataclass
class Lease:
    files: Files
    holder: Holder
    stop: Exception | None = None

    @classmethod
    def take(cls, files: Files, after: Holder | None, state: str = "running", job: str | None = None) -> "Lease":
        """Succeed `after`, which was the current holder a moment ago."""
        holder = Holder(job or uuid.uuid4().hex, state, (after.generation if after else 0) + 1)
        if not files.create(_key(holder.generation), json.dumps(asdict(holder)).encode()):
            raise InputError(f"Another job has just started on {files.location}. Wait for it, or cancel it.")
        return cls(files, holder)

    def check(self) -> None:
        if self.files.read(_key(self.holder.generation + 1)) is not None:
            raise RunError(f"Another job has taken over {self.files.location}, so this one stopped.")
        if self.files.read(_key(self.holder.generation)) is None:
            raise RunError(
                f"The output {self.files.location} was removed, or cannot be seen from {socket.gethostname()}. "
                "Every worker needs it at that same path or URL."
            )

    def beat(self) -> None:
        self.check()
        self._write(replace(self.holder, beat=time.time()))

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        """Show signs of life, and note in `stop` any reason why the job should not go on."""
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(POLL_SECONDS):
                try:
                    if cancel_requested(self.files, self.holder.job):
                        self.stop = CancelledJobError("The job was cancelled. Run again to do the rest.")
                    if time.time() - self.holder.beat > _BEAT_SECONDS:
                        self.beat()
                except Exception as error:
                    # The tasks meet a lasting fault of the storage too, and report it.
                    if not is_storage_error(error):
                        self.stop = error

        heart = threading.Thread(target=watch, name="frft-dask-heartbeat", daemon=True)
        heart.start()
        try:
            yield
        finally:
            ended.set()
            heart.join()

    def release(self, state: str, error: str | None = None) -> None:
        _released.add(self.holder.nonce)
        with contextlib.suppress(Exception):
            self.check()
            self._write(replace(self.holder, state=state, error=error, beat=time.time()))

    def _write(self, holder: Holder) -> None:
        self.holder = holder
        self.files.write_json(_key(holder.generation), asdict(holder))


def request_cancel(files: Files, job: str) -> None:
    files.write(f"{FOLDER}/{job}.cancel", b"cancel")


def cancel_requested(files: Files, job: str) -> bool:
    return files.read(f"{FOLDER}/{job}.cancel") is not None
