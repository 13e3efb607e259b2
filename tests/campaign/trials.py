"""Run one small job in real processes, and take it back to its right result after a fault."""

import asyncio
import logging
import multiprocessing
import os
import random
import re
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import s3fs
import soundfile

import frft_dask as fd
from frft_dask.cli.common import SOME_FILES_FAILED
from frft_dask.cli.main import main
from frft_dask.engine.control import oversight
from frft_dask.storage import retry
from tests.gateway import s3_environment, s3_gateway
from tests.oracles import noise
from tests.support import arrays_of, free_port, listening, members_of, store, until, written

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        __name__,
        "frft_dask.engine.control.submission",
        "frft_dask.engine.collection.preparation",
        "scipy.fft",
        "scipy.linalg",
    ]
)
MEMORY = "4MiB"
PATIENCE_SECONDS = 0.5  # An S3 client waits this long for an answer.
# Each job has its steps and the axes of its items.
SCENES = {
    "signals": ([{"sweep": {"orders": [0.3, 0.9]}}, {"transform": {"order": 0.6, "method": "candan"}}], -1),
    "stack": ([{"transform": {"order": 0.4}}], 0),  # It is staged.
    "passes": (  # A staged median, partial results, and tiles that are stored and merged.
        [
            {"reduce": {"name": "background", "along": 0, "statistic": "median"}},
            {"subtract": "background"},
            {"reduce": {"name": "spread", "along": 0, "statistic": "std"}},
            {"highpass": 1},
            {"save": {"name": "even", "merge_tiles": True}},
            {"transform": {"order": 0.4}},
        ],
        (1, 2),
    ),
    "files": ([{"sweep": {"orders": [0.3, 0.9]}}, {"transform": {"order": 0.6}}], -1),
    "stacked": (  # A reduction along the files, and then each file in passes, of which one is decoded only once.
        [
            {"reduce": {"name": "background", "along": ["file", 0]}},
            {"subtract": "background"},
            {"reduce": {"name": "own", "along": 0, "statistic": "median"}},
            {"subtract": "own"},
            {"sweep": {"orders": [0.3, 0.9]}},
            {"transform": {"order": 0.4}},
        ],
        -1,
    ),
}
COLLECTIONS = ("files", "stacked")
_REMEDY = re.compile(r"again|Restore|--overwrite|Check|Restart")
_RAW_ERROR = re.compile(r"Traceback|Error: \w+(Error|Exception)")


def _child(environment, log, function, *arguments):
    """Call `function` in a child process, with that environment, its output in `log`, and short waits."""
    os.environ.update(environment)
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    # Only the waits are shortened. A lasting fault of the storage would otherwise take a minute.
    s3fs.S3FileSystem.retries, s3fs.S3FileSystem.read_timeout = 2, PATIENCE_SECONDS
    retry._LONGEST_WAITS = (0.02,) * len(retry._LONGEST_WAITS)
    function(*arguments)


def _end(process):
    process.kill()
    process.join()


def _command(words, errors):
    """Run a command. Its messages go through the pipe `errors`, which no full disk can stop."""
    os.dup2(errors.fileno(), 2)
    main(words)


def _node(port, is_scheduler):
    """Run a Dask scheduler at that port on loopback, or a worker for it."""
    from distributed import Scheduler, Worker

    async def serve():
        options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        node = Scheduler(port=port, **options) if is_scheduler else Worker(f"127.0.0.1:{port}", nthreads=1, **options)
        async with node:
            await node.finished()

    logging.disable(logging.WARNING)
    asyncio.run(serve())


def make_member(path, length):
    """Write a sound file with `length` samples of noise."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, 0.2 * noise((length,), length).real, 8000)


class Stage:
    """A stage holds what the trials share: the inputs, the right results, and an S3 server."""

    def __init__(self, folder, s3):
        self.folder, self.s3 = folder, s3
        self.environment = s3_environment(s3.url) | {"FRFT_DASK_FFT": "scipy", "FRFT_DASK_CACHE": str(folder / "cache")}
        # An undisturbed run of each scene gives its arrays, its duration and its number of requests to S3.
        self.right, self.seconds, self.requests = {}, {}, {}

    def prepare(self):
        """Write each scene's input to the disk and to S3, and run it undisturbed in both places."""
        store(self.folder / "signals.zarr", noise((1536, 96), dtype=np.complex64), (64, 48), compressors=None)
        store(self.folder / "stack.zarr", noise((48, 60, 80)).real.astype("f4"), (2, 60, 80), compressors=None)
        store(self.folder / "passes.zarr", noise((136, 40, 100)).real.astype("f4"), (2, 40, 100), compressors=None)
        for number in range(12):  # Small ones share units, and the first is cut into several.
            make_member(self.folder / f"files/{number % 2}/{number}.wav", 3000 * number or 280_000)
        (self.folder / "stacked").mkdir()
        for number, rows in enumerate((30, 2400, 50)):
            np.save(self.folder / f"stacked/{number}.npy", noise((rows, 96), number).real.astype("f4"))
        np.savez(self.folder / "stacked/3.npz", noise((1500, 96), 3).real.astype("f4"))
        for scene in SCENES:
            name = scene if scene in COLLECTIONS else f"{scene}.zarr"
            self.s3.fs.put(str(self.folder / name), f"{self.s3.bucket}/{name}", recursive=True)
            for on_s3 in (False, True):
                with Trial(self, random.Random(0), on_s3, scene, replaces=False) as trial:
                    self.s3.log.clear()
                    process = trial.begin()
                    began = time.monotonic()
                    assert trial.outcome(process) is None
                    self.seconds[scene, on_s3] = time.monotonic() - began
                    self.requests[scene] = len(self.s3.log)
                    self.right[scene] = trial.arrays()


class Trial(ExitStack):
    """A trial is one job with an output of its own. Leaving its context ends its processes and deletes its files.

    `on_s3`, `scene` and `replaces` are drawn at random where they are None. With `replaces`, the output already holds
    another job's result.
    """

    def __init__(self, stage, rng, on_s3=None, scene=None, replaces=None):
        super().__init__()
        self.stage, self.rng, self.s3 = stage, rng, stage.s3
        self.on_s3 = rng.random() < 0.3 if on_s3 is None else on_s3
        self.scene = scene or rng.choice(list(SCENES))
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir=stage.folder)))
        root = f"s3://{self.s3.bucket}" if self.on_s3 else stage.folder
        self.output = f"{root}/{self.folder.name}/out.zarr"
        if self.on_s3:
            self.callback(self._clear_s3)
        steps, axis = SCENES[self.scene]
        given = {"path": f"{root}/{self.scene}.zarr", "axes": [axis]}
        if self.scene == "passes":
            given |= {"axes": axis, "tiles": {"size": 56, "overlap": 12}}
        if self.scene == "files":
            given = {"files": f"{root}/files", "frames": {"length": 96}}
        if self.scene == "stacked":
            given = {"files": f"{root}/stacked", "axes": [1]}
        self.flow = {
            "input": given,
            "steps": [*steps, {"save": "z" if self.scene == "passes" else "y"}],
            "output": {"path": self.output},
        }
        self.replaces = rng.random() < 0.4 if replaces is None else replaces
        if self.replaces:
            self.run_another()

    def _clear_s3(self):
        self.s3.rule = None
        self.s3.log.clear()
        if left := self.s3.fs.find(f"{self.s3.bucket}/{self.folder.name}"):
            self.s3.fs.rm(left)

    def run_another(self):
        """Fill the output with a result whose arrays have the same names and chunks, and other values."""
        order = f"steps.{len(self.flow['steps']) - 2}.transform.order=1.3"
        fd.run(self.flow, overrides=[order], memory=MEMORY, overwrite=True)

    def fork(self, function, *arguments):
        """Call a function in a process that ends with the trial. Return the process."""
        process = FORKS.Process(target=_child, args=(self.stage.environment, self.folder / "log", function, *arguments))
        process.start()
        self.callback(_end, process)
        return process

    def start(self, verb="run", *flags):
        """Start a command on the trial's workflow, and return its process."""
        words = [verb, written(self.folder / "w.yaml", self.flow), "--memory", MEMORY, "--workers", "2", *flags]
        if self.replaces:
            words.append("--overwrite")
        reader, writer = FORKS.Pipe(duplex=False)
        with writer:
            process = self.fork(_command, words, writer)
        process.errors = self.enter_context(reader)
        return process

    def leases(self):
        """Return the number of leases that jobs have taken on the output."""
        folder = f"{self.output}/_frft_dask/leases"
        return len(self.s3.fs.find(folder) if self.on_s3 else list(Path(folder).glob("*")))

    def begin(self, *words):
        """Start a command, and return its process once the job has taken the output."""
        before = self.leases()
        process = self.start(*words)
        until(lambda: self.leases() > before or not process.is_alive())
        return process

    def pause(self, stretch=1):
        """Wait for a random time, of up to `stretch` times the duration of an undisturbed job."""
        time.sleep(self.rng.uniform(0, stretch * self.stage.seconds[self.scene, self.on_s3]))

    def cluster(self):
        """Start a scheduler. Return the flags that name it, its process, and a function that starts a worker."""
        port = free_port()
        scheduler = self.fork(_node, port, True)
        until(lambda: listening(port))
        flags = ["--scheduler", f"tcp://127.0.0.1:{port}", "--timeout", "20"]
        return flags, scheduler, lambda: self.fork(_node, port, False)

    def outcome(self, process):
        """Wait for a command's process. Return None if it succeeded, or else its message."""
        process.join(120)
        assert process.exitcode is not None, "It is stuck."
        with open(os.dup(process.errors.fileno()), "rb") as pipe:
            printed = pipe.read().decode()
        if process.exitcode < 0 or process.exitcode == SOME_FILES_FAILED:
            return "It was killed, or some files failed. Run again."
        if process.exitcode == 0:
            return None
        if "Traceback" in printed:
            return clear(printed)
        return clear(printed[printed.rfind("Error: ") :])

    def state(self):
        return oversight.status(self.output).state

    def arrays(self):
        """Return the output's arrays by name. For a collection, those are each member's and one table."""
        if self.scene not in COLLECTIONS:
            return arrays_of(self.output)
        arrays = {}
        for name in ("y", "sweep/peak"):
            for file, values in members_of(self.output, name).items():
                arrays[name, file] = values
        fs = self.s3.fs if self.on_s3 else None
        table = pd.read_parquet(f"{self.output.removeprefix('s3://')}/tables/sweep", filesystem=fs)
        return arrays | {"table": table.to_numpy()}

    def is_right(self):
        got, right = self.arrays(), self.stage.right[self.scene]
        return got.keys() == right.keys() and all(np.array_equal(got[name], right[name]) for name in right)

    def recover(self, error):
        """Do what each message says, and no more. Then check that the result is right."""
        for _ in range(3):
            if error is None:
                break
            try:
                fd.run(self.flow, memory=MEMORY, overwrite="--overwrite" in error)
                error = None
            except (fd.InputError, fd.RunError) as failure:
                error = clear(f"Error: {failure}")
        assert error is None, f"Reruns do not get there: {error}"
        assert self.is_right(), "The result is wrong."
        assert fd.verify(self.output).sound and self.state() == "done"

    def verified(self):
        """Run `verify`. Return None if the output is sound, or else a message."""
        try:
            return None if fd.verify(self.output).sound else "Run the workflow again."
        except fd.InputError as error:
            return clear(f"Error: {error}")


def clear(message):
    """Check that an error's message names a remedy and shows no raw exception. Return it."""
    assert message.startswith("Error: "), message
    assert _REMEDY.search(message), message
    assert not _RAW_ERROR.search(message), message
    return message


@contextmanager
def staged():
    """Yield a prepared stage in a temporary folder, with the environment pointed at its S3 server."""
    with tempfile.TemporaryDirectory() as folder, s3_gateway() as s3:
        stage = Stage(Path(folder), s3)
        with mock.patch.dict(os.environ, stage.environment):
            stage.prepare()
            yield stage
