"""Define the campaign's faults. Each disturbs a trial, and returns the message with which the job ended, or None."""

import json
import random
import re
import resource
import shutil
import time
from contextlib import contextmanager

import fsspec
import zarr

from frft_dask.engine.control import oversight
from tests.campaign.trials import COLLECTIONS, PATIENCE_SECONDS, Trial, clear, make_member
from tests.gateway import LOST, s3_error
from tests.support import store, until

_END_NOT_RECORDED = "Its end could not be written down. Run again."


class MissedError(Exception):
    """The job had ended before the fault came. That trial does not count."""


def _kill_during(trial, victim):
    """Kill a process, unless the job has already ended."""
    if trial.state() not in ("queued", "running"):
        raise MissedError
    victim.kill()
    victim.join()


def kill_the_driver(trial):
    process = trial.begin()
    trial.pause()
    _kill_during(trial, process)
    return trial.outcome(process)


def kill_a_worker(trial):
    flags, _, add_worker = trial.cluster()
    workers = [add_worker() for _ in range(trial.rng.choice([1, 2]))]
    process = trial.begin("run", *flags)
    trial.pause(2)
    _kill_during(trial, workers[0])
    add_worker()
    return trial.outcome(process)


def kill_the_worker_that_drives(trial):
    flags, _, add_worker = trial.cluster()
    worker = add_worker()
    assert trial.outcome(trial.start("submit", *flags)) is None
    trial.pause(2)
    _kill_during(trial, worker)
    add_worker()

    def has_ended():
        time.sleep(0.1)
        return trial.state() in ("done", "failed")

    until(has_ended)
    error = oversight.status(trial.output).error
    return None if error is None else clear(f"Error: {error}")


def kill_the_scheduler(trial):
    flags, scheduler, add_worker = trial.cluster()
    add_worker()
    process = trial.begin("run", *flags)
    trial.pause(2)
    _kill_during(trial, scheduler)
    return trial.outcome(process)


def _damage(rng, content):
    """Return a file's content emptied, cut short or with one bit flipped, or None for a file to delete."""
    at = rng.randrange(len(content))
    bit = 1 << rng.randrange(8)
    flipped = content[:at] + bytes([content[at] ^ bit]) + content[at + 1 :]
    return rng.choice([None, b"", content[:at], flipped])


def _kind_of(path):
    """Return a path without its numbers and digests, so that files of one kind share it."""
    return re.sub(r"[\da-f]{16,}|\d+", "", path)


@contextmanager
def _damaged(trial, root, choose):
    """Damage one file below `root` whose path `choose` accepts. Yield a function that restores it."""
    fs = trial.s3.fs if trial.on_s3 else fsspec.filesystem("file")
    paths = [path for path in sorted(fs.find(root)) if choose(path) and fs.size(path)]
    if not paths:
        raise MissedError
    # The kind is drawn first, or nearly all would be chunks.
    kind = trial.rng.choice(sorted({_kind_of(path) for path in paths}))
    path = trial.rng.choice([path for path in paths if _kind_of(path) == kind])
    content = fs.cat_file(path)
    left = _damage(trial.rng, content)
    if left is None:
        fs.rm(path)
    else:
        fs.pipe_file(path, left)
    yield lambda: fs.pipe_file(path, content)


def damage_the_output(trial):
    """Damage a file of a finished or a killed job. A run reads no finished chunk, so `verify` must notice."""
    process = trial.begin()
    is_killed = trial.rng.random() < 0.5
    if is_killed:
        trial.pause()
        process.kill()
    trial.outcome(process)
    with _damaged(trial, trial.output, lambda path: True):
        if complaint := trial.verified():
            return complaint
        if is_killed or trial.state() != "done":
            return "Run again."
        return None


def damage_the_input(trial):
    """Damage a chunk of a copy of the input. The copy has checksums, since nothing else could tell a flipped bit."""
    if trial.scene in COLLECTIONS:  # Their files have no checksums.
        raise MissedError
    original = zarr.open_array(trial.stage.folder / f"{trial.scene}.zarr")
    shards = (2 * original.chunks[0], *original.chunks[1:])
    options = {"compressors": zarr.codecs.Crc32cCodec(), "shards": trial.rng.choice([None, shards])}
    copy = store(trial.folder / "in.zarr", original[...], original.chunks, **options)
    if trial.on_s3:
        uploaded = trial.output.replace("out.zarr", "in.zarr")
        trial.s3.fs.put(copy, uploaded, recursive=True)
        copy = uploaded
    trial.flow["input"] |= {"path": copy, "missing_chunks": "error"}
    with _damaged(trial, copy, lambda path: "/c/" in path) as restore:
        error = trial.outcome(trial.start())
        restore()
    assert error, "The damage went unnoticed."
    return error


def add_change_and_remove_members(trial):
    """Run a job on other members, restore the right ones while it runs or after it, and kill the next job."""
    rng = trial.rng
    own, final = trial.folder / "files", trial.stage.folder / "files"
    shutil.copytree(final, own)
    members = sorted(own.rglob("*.wav"))
    changed = rng.sample(members, rng.randint(1, 4))
    missing = rng.sample(members, rng.randint(1, 4))
    extra = [own / name for name in ("0/old.wav", "elsewhere/old.wav", "old.wav")[: rng.randint(1, 3)]]
    for path in changed + extra:
        make_member(path, rng.choice([2000, 3000, 200_000]))
    for path in missing:
        path.unlink()
    trial.flow["input"]["files"] = str(own)
    process = trial.begin()
    trial.pause(2)
    if rng.random() < 0.5:
        process.kill()
    for path in changed + missing:
        shutil.copyfile(final / path.relative_to(own), path)
    for path in extra:
        path.unlink()
    trial.outcome(process)
    trial.replaces = False
    process = trial.begin()
    trial.pause()
    process.kill()
    return trial.outcome(process)


def fill_the_disk(trial):
    """Let no file grow beyond a limit, from some moment on."""
    process = trial.begin()
    limit = trial.rng.choice([0, 200, 2000, 20_000])
    trial.pause()
    try:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limit, limit))
    except ProcessLookupError:
        raise MissedError from None
    error = trial.outcome(process)
    if error is None and trial.state() == "done":
        raise MissedError
    return error or _END_NOT_RECORDED


def _disturb(trial, answer, applies=lambda request: True, share=1.0, longest=200):
    """Run the job, while `answer` answers a burst of the requests that `applies` accepts.

    The burst begins within the first `share` of a usual job's requests. The longest bursts outlast the retries.
    """
    first = trial.rng.randrange(int(share * trial.stage.requests[trial.scene]))
    burst = trial.rng.choice([1, 2, 5, longest])
    seen = []

    def rule(request):
        if applies(request):
            seen.append(request)
            if first < len(seen) <= first + burst:
                return answer(request)
        return None

    trial.s3.rule = rule
    error = trial.outcome(trial.start())
    trial.s3.rule = None
    if len(seen) <= first:
        raise MissedError
    if error is None and trial.state() != "done":
        return _END_NOT_RECORDED
    return error


def s3_answers_500(trial):
    return _disturb(trial, lambda request: s3_error(500, "InternalError"))


def s3_answers_503(trial):
    return _disturb(trial, lambda request: s3_error(503, trial.rng.choice(["SlowDown", "ServiceUnavailable"])))


def s3_answers_are_lost(trial):
    """Let requests take effect, but close their connections without an answer."""

    def deliver_and_lose(request):
        trial.s3.deliver(request)
        return LOST

    return _disturb(trial, deliver_and_lose)


def s3_answers_are_late(trial):
    """Delay answers until the client has given up."""

    def slowly(request):
        answer = trial.s3.deliver(request)
        time.sleep(1.5 * PATIENCE_SECONDS)
        return answer

    return _disturb(trial, slowly, longest=8)


def s3_writes_are_late(trial):
    """Hold back writes of one job, and deliver them during or after a later job that replaces its result."""
    late = []

    def hold_back(request):
        late.append(request)
        return LOST

    def deliver_one_by_chance(request):
        if late and trial.rng.random() < chance:
            trial.s3.deliver(late.pop())

    right_flow = trial.flow
    trial.flow = json.loads(json.dumps(right_flow))
    trial.flow["steps"][-2]["transform"]["order"] = 0.15
    _disturb(trial, hold_back, lambda request: request.method == "PUT", share=0.25, longest=20)
    chance = trial.rng.choice([0, 0.05, 0.5])
    trial.s3.rule = deliver_one_by_chance
    trial.flow = right_flow
    trial.replaces = True
    error = trial.outcome(trial.start())
    trial.s3.rule = None
    for request in late:
        trial.s3.deliver(request)
    return error


FAULTS = [
    kill_the_driver,
    kill_a_worker,
    kill_the_worker_that_drives,
    kill_the_scheduler,
    damage_the_output,
    damage_the_input,
    add_change_and_remove_members,
    fill_the_disk,
    s3_answers_500,
    s3_answers_503,
    s3_answers_are_lost,
    s3_answers_are_late,
    s3_writes_are_late,
]


def try_one(stage, seed, number, scene=None):
    """Run the trial with that number. Return the fault's name, and whether the right result took a rerun."""
    fault = FAULTS[number % len(FAULTS)]
    rng = random.Random(f"{seed} {number}")
    on_s3 = None  # The trial draws what is None.
    if fault.__name__.startswith("s3"):
        on_s3 = True
    elif fault is fill_the_disk:
        on_s3 = False
    elif fault is add_change_and_remove_members:
        scene = "files"
    elif fault is damage_the_input:
        scene = None
    for _ in range(20):
        with Trial(stage, rng, on_s3, scene) as trial:
            try:
                error = fault(trial)
                trial.recover(error)
            except MissedError:
                continue
            return fault.__name__, error is not None
    raise AssertionError("The fault never came in time.")
