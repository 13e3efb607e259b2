"""Decide who may write to an output, and record how their job stands.

Each writer creates the next numbered file, which only one can do, and rewrites it as a heartbeat. The
highest number holds the lease; an earlier holder that wakes up finds its successor's file and stops.
"""

import contextlib
import json
import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import psutil

from frft_dask.common.errors import InputError, RunError
from frft_dask.storage.files import Files, Guard

JOB = "_frft_dask"
FOLDER = f"{JOB}/leases"
# How long a silent holder on another host counts as alive, and how long a job may wait for a worker.
SILENCE_SECONDS = 60.0
QUEUE_SECONDS = 600.0
_BEAT_SECONDS = 5.0
# Where the store itself refuses late writes, a writer looks for a successor only this often, so as not to work in vain.
_TRUST_SECONDS = 2.0
ACTIVE = ("queued", "running")
_ENDED = ("done", "failed", "cancelled", "interrupted")

_UNFENCED = (
    "The output's service does not enforce conditional writes, so it cannot refuse a late write of an earlier job. "
    "Run one job at a time on it, and `frft-dask verify` after replacing one that was cut short."
)
# The leases that this process has let go, in case a full disk kept it from saying so.
_released: set[str] = set()


class CancelledJobError(RunError):
    """Someone asked for the job to stop."""


def _pid_space() -> str:
    """Return a name for the set of processes within which a process id means something."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return ""


@dataclass(frozen=True)
class Holder:
    """A lease's file names its holder: the job, its process and its state, with the time of its last heartbeat."""

    job: str
    state: str
    generation: int = 0
    host: str = field(default_factory=socket.gethostname)
    pid_space: str = field(default_factory=_pid_space)
    pid: int = field(default_factory=os.getpid)
    born: float = field(default_factory=lambda: psutil.Process().create_time())  # Process ids are used again.
    beat: float = field(default_factory=time.time)  # The time of the last heartbeat.
    error: str | None = None
    nonce: str = field(default_factory=lambda: uuid.uuid4().hex)
    progress: dict[str, Any] | None = None  # A `Progress`, of this job or of the one before.

    @property
    def active(self) -> bool:
        """Tell whether the job is queued or running, as far as can be seen from here."""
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


def _slow_units(progress: dict[str, Any] | None) -> list[int]:
    return [unit for unit, *_ in (progress or {}).get("slow", ())]


def current(files: Files) -> Holder | None:
    """Return the holder of the newest lease, or None if there is none. A damaged lease reads as an interrupted job."""
    names = (name.removesuffix(".json") for name in files.names(FOLDER))
    generation = max((int(name) for name in names if name.isdigit()), default=0)
    if not generation:
        return None
    stored = files.read_json(_key(generation))
    known = {declared.name for declared in fields(Holder)}
    if (
        not isinstance(stored, dict)
        or not stored.keys() >= known - {"progress"}
        or stored["state"] not in (*ACTIVE, *_ENDED)
    ):
        return Holder("", "interrupted", generation)
    return replace(Holder(**{name: stored[name] for name in known & stored.keys()}), generation=generation)


def refuse_if_held(files: Files, holder: Holder | None) -> None:
    """Raise an InputError if the holder's job is still queued or running."""
    if holder and holder.active:
        raise InputError(
            f"Another job is {holder.state} on {files.location} (process {holder.pid} on {holder.host}). "
            f"Wait for it, or stop it with `frft-dask cancel`. If its host has died, the output is free "
            f"{SILENCE_SECONDS:.0f} s after its last heartbeat."
        )


class Fence(Guard):
    """A fence refuses a writer whose lease has a successor, has ended, or is gone."""

    def __init__(self, files: Files, generation: int, trust_seconds: float) -> None:
        self._files = files
        self._generation = generation
        self._trust_seconds = trust_seconds
        self._last_check = -math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        return Fence, (self._files, self._generation, self._trust_seconds)

    def check_if_due(self) -> None:
        if time.monotonic() - self._last_check >= self._trust_seconds:
            self.check_now()

    def check_now(self) -> None:
        files = self._files
        started = time.monotonic()
        if files.read(_key(self._generation + 1)) is not None:
            raise RunError(f"Another job has taken over {files.location}, so this one stopped.")
        own_lease = files.read(_key(self._generation))
        if own_lease is None:
            raise RunError(
                f"The output {files.location} was removed, or cannot be seen from {socket.gethostname()}. "
                "Every worker needs it at that same path or URL."
            )
        with contextlib.suppress(ValueError, TypeError, KeyError):  # The next heartbeat rewrites a damaged lease.
            if (state := json.loads(own_lease)["state"]) in _ENDED:
                raise RunError(f"The job on {files.location} is {state}, so this task stopped.")
        self._last_check = started


@dataclass
class Lease:
    """A lease gives one run the sole right to write to an output."""

    files: Files  # These are behind the lease's fence. The holder and its tasks change the output through them alone.
    holder: Holder
    enforced: bool  # Whether the store itself refuses the late writes of an earlier holder.
    stop: Exception | None = None

    @classmethod
    def take(cls, files: Files, after: Holder | None, state: str = "running", job: str | None = None) -> "Lease":
        """Take the lease from `after`, its holder a moment ago. Raise an InputError if another job was quicker."""
        generation = after.generation + 1 if after else 1
        progress = after.progress if after else None
        if progress:
            progress = progress | {"slow": []}
        holder = Holder(job or uuid.uuid4().hex, state, generation, progress=progress)
        files = files.guarded(Guard())
        key = _key(generation)
        content = json.dumps(asdict(holder)).encode()
        if not files.create(key, content):
            raise InputError(f"Another job has just started on {files.location}. Wait for it, or cancel it.")
        enforced = files.enforces_creation(key, content)
        fence = Fence(files, generation, _TRUST_SECONDS if enforced else 0)
        return cls(files.guarded(fence), holder, enforced)

    @property
    def notes(self) -> tuple[str, ...]:
        """Return a warning for the user if the store does not enforce the lease, and otherwise nothing."""
        return () if self.enforced else (_UNFENCED,)

    def check(self) -> None:
        """Raise the reason not to continue, if there is one."""
        if self.stop:
            raise self.stop

    def beat(self, progress: dict[str, Any] | None = None) -> None:
        """Write a heartbeat, with this progress or else the last one."""
        self._write(replace(self.holder, beat=time.time(), progress=progress or self.holder.progress))

    def _update_progress(self, progress: dict[str, Any] | None) -> bool:
        """Keep the progress for the next heartbeat. Return whether that is urgent, because the slow units changed."""
        slow_before = _slow_units(self.holder.progress)
        slow_now = _slow_units(progress)
        self.holder = replace(self.holder, progress=progress or self.holder.progress)
        return slow_before != slow_now

    @contextlib.contextmanager
    def beating(self, report: Callable[[], dict[str, Any] | None] = lambda: None) -> Iterator[None]:
        """Write heartbeats from a thread within this context, with the progress that `report` gives.

        Any reason not to continue, such as a request to cancel, is noted in `stop`.
        """
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(self.files.poll_seconds):
                try:
                    if self._update_progress(report()) or time.time() - self.holder.beat > _BEAT_SECONDS:
                        self.beat()
                    if cancel_requested(self.files, self.holder.job):
                        self.stop = CancelledJobError("The job was cancelled. Run again to do the rest.")
                except OSError:
                    continue  # The tasks meet a lasting fault of the storage too, and report it.
                except Exception as error:
                    self.stop = error

        heart = threading.Thread(target=watch, name="frft-dask-heartbeat", daemon=True)
        heart.start()
        try:
            yield
        finally:
            ended.set()
            heart.join()
            self._update_progress(report())

    def release(self, state: str, error: str | None = None) -> None:
        """End the lease with the job's final state. A failure to write that is ignored."""
        _released.add(self.holder.nonce)
        with contextlib.suppress(Exception):
            self._write(replace(self.holder, state=state, error=error, beat=time.time()))

    def _write(self, holder: Holder) -> None:
        self.holder = holder
        self.files.write_json(_key(holder.generation), asdict(holder))


def request_cancel(files: Files, job: str) -> None:
    """Ask a job to stop, by leaving a file that its heartbeat looks for."""
    files.write(f"{FOLDER}/{job}.cancel", b"cancel")


def cancel_requested(files: Files, job: str) -> bool:
    """Tell whether someone has asked this job to stop."""
    return files.read(f"{FOLDER}/{job}.cancel") is not None
