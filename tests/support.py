"""Provide what many tests share: stores and workflows, ways to run the commands, and processes on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import frft_dask as fd
from frft_dask.cli.main import main

ROOT = Path(__file__).resolve().parent.parent
PROGRAM = [sys.executable, "-m", "frft_dask"]
TRANSFORM = [{"transform": {"order": 0.4}}, {"save": "y"}]


def paths_matching(folder, pattern):
    """Return the sorted paths that match a glob pattern. Fail if there is none, as a loop over none tests nothing."""
    paths = sorted(folder.glob(pattern))
    assert paths, f"Nothing in {folder} matches {pattern}."
    return paths


def store(path, values, chunks=None, **options):
    """Write `values` as a Zarr array, by default in one chunk, and return its path as text."""
    zarr.create_array(path, data=values, chunks=chunks or values.shape, overwrite=True, **options)
    return str(path)


def workflow(folder, steps, output=None, **given):
    """Return a workflow from in.zarr to out.zarr in `folder`. `given` and `output` add keys to its input and output."""
    return {
        "input": {"path": str(folder / "in.zarr"), **given},
        "steps": steps,
        "output": {"path": str(folder / "out.zarr"), **(output or {})},
    }


def written(path, flow):
    """Write a workflow or settings as JSON, which is also YAML, and return the path as text."""
    path.write_text(json.dumps(flow, indent=1))
    return str(path)


def result_of(flow, **options):
    """Run a workflow, and return its result as a Zarr group."""
    return zarr.open_group(fd.run(flow, **options).output, mode="r")


def arrays_of(output):
    """Return the values of every array in a Zarr group, by its path there."""
    members = zarr.open_group(str(output), mode="r").members(max_depth=None)
    return {name: node[...] for name, node in members if isinstance(node, zarr.Array)}


def members_of(output, name="y"):
    """Return the array `name` of each member of a collection whose file is still present, by the file's name."""
    result = fd.open_result(output)
    present = result.files.file[result.files.state != "gone"]
    return {file: result.array(name, file).compute() for file in present}


def assert_same_result(output, expected):
    """Check that two results hold the same arrays, bit for bit."""
    got, wanted = arrays_of(output), arrays_of(expected)
    assert wanted, f"{expected} holds no array."
    assert got.keys() == wanted.keys()
    for name in wanted:
        np.testing.assert_array_equal(got[name], wanted[name], name)


def snapshot(folder):
    """Return the content of every file below `folder`, by its path."""
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def cli(*arguments, status=0):
    """Run a command in this process, and check its exit status. An exception that escapes it fails the test.

    Return what it printed, which is parsed if `--json` was given.
    """
    outcome = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return json.loads(outcome.stdout) if "--json" in arguments else outcome.output


def command(*arguments, status=0, program=PROGRAM, **options):
    """Run a command in a process of its own. Check its exit status, and that it printed no traceback.

    Return what it printed, which is parsed if `--json` was given.
    """
    outcome = subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True, **options)
    assert outcome.returncode == status, outcome.stdout + outcome.stderr
    assert "Traceback" not in outcome.stderr
    return json.loads(outcome.stdout) if "--json" in arguments else outcome.stdout + outcome.stderr


def in_a_browser(page, expression):
    """Evaluate a JavaScript expression in Chromium, and return the HTML of a document whose text is its value.

    In the expression, `page` is the document of that file, which a second page sees through a frame.
    """
    if not (browser := shutil.which("chromium")):
        assert not os.environ.get("CI"), "chromium is missing"
        pytest.skip("chromium is not installed")
    probe = page.with_name("probe.html")
    script = f"const page = this.contentDocument; document.body.textContent = {expression}"
    probe.write_text(f'<iframe src="{page.name}" onload="{script}"></iframe>')
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"  # Chromium's sandbox does not start as root.
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={page.parent}/profile"]
    words = [browser, *flags.split(), *offline, probe.as_uri()]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def until(condition, seconds=90):
    """Call `condition` until it returns a true value, and return that. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"The condition did not hold within {seconds} s."
        time.sleep(0.01)
    return value


def interrupted(flow, count, phase="computing", **options):
    """Run a workflow, and interrupt it as Ctrl-C would once `count` units of that phase are done."""

    def listener(name, done, total):
        if name == phase and done >= count:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fd.run(flow, scheduler="sync", progress=listener, **options)


def flip(path):
    """Flip one bit in the middle of a file."""
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def records(output):
    """Return the number of units that a result has recorded as done."""
    return len(list(Path(output).glob("_frft_dask/done/*/*/*.json")))


def free_port():
    """Return a port on loopback that is not in use."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Processes:
    """This starts processes, keeps their logs in `folder`, and ends those that it started."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def start(self, *arguments, env=None, **options):
        """Start a program and return its process. The first one logs to process-0.log, and so on."""
        search_path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = {**os.environ, "PATH": search_path, **(env or {})}
        words = [str(argument) for argument in arguments]
        with open(self.folder / f"process-{len(self.started)}.log", "w") as log:
            process = subprocess.Popen(words, stdout=log, stderr=log, env=environment, **options)
        self.started.append(process)
        return process

    def scheduler(self, *extra, protocol="tcp"):
        """Start a Dask scheduler on loopback. Return its address and its process once it listens."""
        port = free_port()
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = self.start("dask", "scheduler", "--port", port, "--protocol", protocol, *loopback, *extra)
        until(lambda: listening(port))
        return f"{protocol}://127.0.0.1:{port}", process

    def worker(self, address, *extra, **options):
        """Start a Dask worker with one thread for the scheduler at `address`, and return its process."""
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return self.start("dask", "worker", address, "--nthreads", 1, "--no-nanny", *loopback, *extra, **options)

    def end(self):
        """Kill every process that was started here, and wait for its end."""
        for process in self.started:
            process.kill()
            process.wait()


def listening(port):
    """Tell whether a server accepts connections at that port on loopback."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
