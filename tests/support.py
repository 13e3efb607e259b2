"""Stores, commands and processes for the tests."""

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
    zarr.create_array(path, data=values, chunks=chunks or values.shape, overwrite=True, **options)
    return str(path)


def workflow(folder, steps, output=None, **given):
    return {
        "input": {"path": str(folder / "in.zarr"), **given},
        "steps": steps,
        "output": {"path": str(folder / "out.zarr"), **(output or {})},
    }


def written(path, flow):
    """JSON is YAML."""
    path.write_text(json.dumps(flow, indent=1))
    return str(path)


def result_of(flow, **options):
    return zarr.open_group(fd.run(flow, **options).output, mode="r")


def arrays_of(output):
    members = zarr.open_group(str(output), mode="r").members(max_depth=None)
    return {name: node[...] for name, node in members if isinstance(node, zarr.Array)}


def members_of(output, name="y"):
    """The array of each member of a collection that is present."""
    result = fd.open_result(output)
    return {file: result.array(name, file).compute() for file in result.files.file[result.files.state != "gone"]}


def assert_same_result(output, expected):
    """Bit for bit."""
    got, wanted = arrays_of(output), arrays_of(expected)
    assert wanted, f"{expected} holds no array."
    assert got.keys() == wanted.keys()
    for name in wanted:
        np.testing.assert_array_equal(got[name], wanted[name], name)


def snapshot(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def cli(*arguments, status=0):
    """Run a command in this process. An exception that escapes it fails the test."""
    outcome = CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return json.loads(outcome.stdout) if "--json" in arguments else outcome.output


def command(*arguments, status=0, **options):
    """Run a command in a process of its own."""
    outcome = subprocess.run([*PROGRAM, *map(str, arguments)], capture_output=True, text=True, **options)
    assert outcome.returncode == status, outcome.stdout + outcome.stderr
    assert "Traceback" not in outcome.stderr
    return json.loads(outcome.stdout) if "--json" in arguments else outcome.stdout + outcome.stderr


def in_a_browser(page, expression):
    """The text of a JavaScript expression about `page`, which a second page sees through a frame."""
    if not (browser := shutil.which("chromium")):
        assert not os.environ.get("CI"), "chromium is missing"
        pytest.skip("chromium is not installed")
    probe = page.with_name("probe.html")
    script = f"const page = this.contentDocument; document.body.textContent = {expression}"
    probe.write_text(f'<iframe src="{page.name}" onload="{script}"></iframe>')
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={page.parent}/profile"]
    words = [browser, *flags.split(), *offline, probe.as_uri()]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


def interrupted(flow, count, phase="computing", **options):
    """Run until `count` units of that phase are done."""

    def listener(name, done, total):
        if name == phase and done >= count:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fd.run(flow, scheduler="sync", progress=listener, **options)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def records(output):
    return len(list(Path(output).glob("_frft_dask/done/*/*/*.json")))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Processes:
    """Starts processes, and ends those that it started."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *arguments, env=None, **options):
        with open(self.folder / f"process-{len(self.started)}.log", "w") as log:
            environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", **(env or {})}
            arguments = [str(each) for each in arguments]
            self.started.append(subprocess.Popen(arguments, stdout=log, stderr=log, env=environment, **options))
        return self.started[-1]

    def scheduler(self, *extra, protocol="tcp"):
        port = free_port()
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = self.start("dask", "scheduler", "--port", port, "--protocol", protocol, *loopback, *extra)
        until(lambda: listening(port))
        return f"{protocol}://127.0.0.1:{port}", process

    def worker(self, address, *extra, **options):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return self.start("dask", "worker", address, "--nthreads", 1, "--no-nanny", *loopback, *extra, **options)

    def end(self):
        for process in self.started:
            process.kill()
            process.wait()


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
