"""Each fault disturbs a trial, and returns the message with which the job ended, or None."""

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


class MissedError(Exception):
    """The job had ended before the fault came. That trial does not count."""


def _kill_during(trial, victim):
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
    until(lambda: time.sleep(0.1) or trial.state() in ("done", "failed"))
    return (error := oversight.status(trial.output).error) and clear(f"Error: {error}")


def kill_the_scheduler(trial):
    flags, scheduler, add_worker = trial.cluster()
    add_worker()
    process = trial.begin("run", *flags)
    trial.pause(2)
    _kill_during(trial, scheduler)
    return trial.outcome(process)


def _damage(rng, content):
    """What is left of a file, if anything."""
    at = rng.randrange(len(content))
    flipped = content[:at] + bytes([content[at] ^ 1 << rng.randrange(8)]) + content[at + 1 :]
    return rng.choice([None, b"", content[:at], flipped])


@contextmanager
def _damaged(trial, root, choose):
    """One file below `root`. It is put back afterwards."""
    fs = trial.s3.fs if trial.on_s3 else fsspec.filesystem("file")
    if not (paths := [path for path in sorted(fs.find(root)) if choose(path) and fs.size(path)]):
        raise MissedError
    # By kind first, or nearly all would be chunks.
    kind = trial.rng.choice(sorted({re.sub(r"[\da-f]{16,}|\d+", "", path) for path in paths}))
    path = trial.rng.choice([path for path in paths if re.sub(r"[\da-f]{16,}|\d+", "", path) == kind])
    left = _damage(trial.rng, content := fs.cat_file(path))
    fs.rm(path) if left is None else fs.pipe_file(path, left)
    yield lambda: fs.pipe_file(path, content)


def damage_the_output(trial):
    """That of a finished job or of a killed one. A run reads no finished chunk, so `verify` is what must notice."""
    process = trial.begin()
    if is_killed := trial.rng.random() < 0.5:
        trial.pause()
        process.kill()
    trial.outcome(process)
    with _damaged(trial, trial.output, lambda path: True):
        return trial.verified() or ("Run again." if is_killed or trial.state() != "done" else None)


def damage_the_input(trial):
    """With a checksum in its chunks, since nothing could tell a flipped bit without one."""
    if trial.scene in COLLECTIONS:  # Nor has a WAV file any.
        raise MissedError
    copy, original = trial.folder / "in.zarr", zarr.open_array(trial.stage.folder / f"{trial.scene}.zarr")
    shards = (2 * original.chunks[0], *original.chunks[1:])
    options = {"compressors": zarr.codecs.Crc32cCodec(), "shards": trial.rng.choice([None, shards])}
    store(copy, original[...], original.chunks, **options)
    if trial.on_s3:
        trial.s3.fs.put(str(copy), copy := trial.output.replace("out.zarr", "in.zarr"), recursive=True)
    trial.flow["input"] |= {"path": str(copy), "missing_chunks": "error"}
    with _damaged(trial, str(copy), lambda path: "/c/" in path) as restore:
        error = trial.outcome(trial.start())
        restore()
    assert error, "The damage went unnoticed."
    return error


def add_change_and_remove_members(trial):
    """An earlier job had other members. They become today's while it runs or after it, and the next job is killed."""
    own, final, rng = trial.folder / "files", trial.stage.folder / "files", trial.rng
    shutil.copytree(final, own)
    changed, missing = (rng.sample(sorted(own.rglob("*.wav")), rng.randint(1, 4)) for _ in range(2))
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
    """From some moment on, no file may grow beyond a limit."""
    process, limit = trial.begin(), trial.rng.choice([0, 200, 2000, 20_000])
    trial.pause()
    try:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limit, limit))
    except ProcessLookupError:
        raise MissedError from None
    if (error := trial.outcome(process)) is None and trial.state() == "done":
        raise MissedError
    return error or "Its end could not be written down. Run again."


def _disturb(trial, answer, applies=lambda request: True, share=1.0, longest=200):
    """From some request on, a burst of them gets that answer. The longest bursts outlast the retries."""
    first, burst = (
        trial.rng.randrange(int(share * trial.stage.requests[trial.scene])),
        trial.rng.choice([1, 2, 5, longest]),
    )
    seen = []

    def rule(request):
        if applies(request):
            seen.append(request)
            return answer(request) if first < len(seen) <= first + burst else None

    trial.s3.rule = rule
    error = trial.outcome(trial.start())
    trial.s3.rule = None
    if len(seen) <= first:
        raise MissedError
    return error or (None if trial.state() == "done" else "Its end could not be written down. Run again.")


def s3_answers_500(trial):
    return _disturb(trial, lambda request: s3_error(500, "InternalError"))


def s3_answers_503(trial):
    return _disturb(trial, lambda request: s3_error(503, trial.rng.choice(["SlowDown", "ServiceUnavailable"])))


def s3_answers_are_lost(trial):
    return _disturb(trial, lambda request: trial.s3.deliver(request) and LOST)


def s3_answers_are_late(trial):
    """The client has given up by then."""

    def slowly(request):
        answer = trial.s3.deliver(request)
        time.sleep(1.5 * PATIENCE_SECONDS)
        return answer

    return _disturb(trial, slowly, longest=8)


def s3_writes_are_late(trial):
    """The client gives up on them. They arrive during a later job, or after it, which replaces the result."""
    late, flow, trial.flow = [], trial.flow, json.loads(json.dumps(trial.flow))
    trial.flow["steps"][-2]["transform"]["order"] = 0.15
    _disturb(
        trial,
        lambda request: late.append(request) or LOST,
        lambda request: request.method == "PUT",
        share=0.25,
        longest=20,
    )
    chance = trial.rng.choice([0, 0.05, 0.5])
    trial.s3.rule = lambda request: late and trial.rng.random() < chance and trial.s3.deliver(late.pop()) and None
    trial.flow, trial.replaces = flow, True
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
    """The fault's name, and whether it took a rerun."""
    fault, rng = FAULTS[number % len(FAULTS)], random.Random(f"{seed} {number}")
    on_s3 = True if fault.__name__.startswith("s3") else False if fault is fill_the_disk else None
    scene = "files" if fault is add_change_and_remove_members else None if fault is damage_the_input else scene
    for _ in range(20):
        with Trial(stage, rng, on_s3, scene) as trial:
            try:
                trial.recover(error := fault(trial))
            except MissedError:
                continue
            return fault.__name__, error is not None
    raise AssertionError("The fault never came in time.")
