"""Record what a release offers and stores, so that later code can be held to it.

Run it once for each release, with that release's code first on the path, and commit the folder that it writes:

    git worktree add ../release COMMIT
    PYTHONPATH=../release .venv/bin/python tests/released/record.py /data

The stores name the folder in which they were made, so give a neutral one that does not exist yet.
"""

import json
import os
import re
import shutil
import socket
import sys
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
import tifffile
import zarr
from click.testing import CliRunner
from own_step import shifted
from surface import surface

import frft_dask as fd
from frft_dask.cli.main import main
from frft_dask.outputs import plots

CHIRP_STEPS = [{"find_chirps": {"max_chirps": 2, "rates": ["-inf", "inf"]}}, "remove_chirps", {"save": "cleaned"}]
SIGNAL_STEPS = [
    {"sweep": {"orders": {"start": 0.1, "stop": 1.9, "count": 3}, "keep": "magnitude"}},
    *CHIRP_STEPS,
    {"filter": {"order": 0.8, "remove": [10, 20], "method": "polyphase"}},
    {"transform": {"order": 0.5, "method": "candan"}},
    {"save": {"name": "power", "as": "power", "dtype": "uint16"}},
]
IMAGE_STEPS = [
    {"sweep": {"orders": [[0.3, 0.9], [1.2, 0.6]], "keep": "complex"}},
    *CHIRP_STEPS,
    {"filter": {"order": [0.8, 0.7], "keep": [[4, 20], [4, 30]]}},
    {"transform": {"order": [0.5, 0.2]}},
    {"save": "turned"},
]
MERGE = {"save": {"name": "merged", "merge_frames": True}}
FRAMES = {"length": 128, "hop": 64, "window": "hann"}
# So many orders that they are stored in more than one chunk along `order`.
WIDE_SWEEP = {"sweep": {"orders": {"start": 0.1, "stop": 1.9, "count": 70}, "keep": "magnitude"}}

# By name: the input, the steps, and more keys of the output.
FINISHED = {
    "signals": ({"path": "pings.zarr"}, SIGNAL_STEPS, {}),
    "frames": ({"path": "recording.zarr", "frames": FRAMES}, [*SIGNAL_STEPS, MERGE], {"compression": "zstd"}),
    "images": ({"path": "stack.zarr", "axes": ["y", "x"]}, IMAGE_STEPS, {"chunks": {"y": 12}, "shards": {"y": 24}}),
}
# Jobs of several passes, and collections. By name: the input and the steps.
BACKGROUND = {"reduce": {"name": "background", "along": 0, "statistic": "median"}}
TILES = {"size": [24, 28], "overlap": 8}
LATER_FORMATS = {
    "passes": (
        {"path": "stack.zarr", "axes": ["y", "x"], "tiles": TILES},
        [BACKGROUND, "find_chirps", {"divide": "background"}, {"save": {"name": "even", "merge_tiles": True}}],
    ),
    "collection": (
        {"files": "archive", "frames": FRAMES},
        [{"find_chirps": {"max_chirps": 2}}, MERGE, {"transform": {"order": 0.5}}, {"save": "turned"}],
    ),
    "across": (
        {"files": "pictures"},
        [{"reduce": {"name": "mean", "along": "file"}}, {"subtract": "mean"}, {"save": "rest"}],
    ),
}
# By name: the input, the steps, and the phase in the middle of which the process dies.
STOPPED = {
    "halfway": ({"path": "pings.zarr"}, [WIDE_SWEEP, *SIGNAL_STEPS[1:]], "computing"),
    "staging": ({"path": "series.zarr", "axes": [0]}, [{"transform": {"order": 0.3}}, {"save": "y"}], "staging"),
    "own": ({"path": "pings.zarr"}, [WIDE_SWEEP, {"shifted": {"gain": 3}}, {"save": "y"}], "computing"),
}


def cli(*words):
    """Run a command with `--json`, and return what it printed."""
    outcome = CliRunner().invoke(main, [*map(str, words), "--json"])
    assert outcome.exit_code == 0, outcome.output
    return json.loads(outcome.stdout)


def make_inputs():
    """Write pings, a recording and two stacks, as files and stores. Return what the last `ingest` printed."""
    rng, t = np.random.default_rng(0), np.arange(256) - 128
    hiss = rng.normal(size=(8, 256, 2)) @ [0.1, 0.1j]
    pings = hiss + np.exp(1j * np.pi * np.linspace(-2e-3, 2e-3, 8)[:, None] * t**2)
    pings[1:3] = 0
    pings[5, 7] = np.nan
    np.save("pings.npy", pings.astype(np.complex64))
    call = np.pad(np.cos(np.pi * (3e-3 * t[88:168] ** 2 + 0.5 * t[88:168])), (150, 270))
    np.save("recording.npy", (call + 0.02 * rng.normal(size=500)).astype(np.float32))
    y, x = np.indices((24, 32))
    rings = 40 * np.cos(np.pi * (0.02 * (y - 11) ** 2 + 0.015 * (x - 17) ** 2))
    tifffile.imwrite("stack.tif", (120 + rings + rng.normal(size=(2, 24, 32))).astype(np.uint8), photometric=1)
    series = np.add.outer(np.arange(64) % 7, np.indices((96, 96)).sum(axis=0) % 3).astype(np.float32)
    zarr.create_array("series.zarr", data=series, chunks=(1, 96, 96))
    cli("ingest", "pings.npy", "pings.zarr", "--sample-rate", 48e3)
    cli("ingest", "recording.npy", "recording.zarr", "--sample-rate", 8e3)
    return cli("ingest", "stack.tif", "stack.zarr", "--spacing", "0.2,0.25")


def make_cleaned_folder():
    """Clean two sound files of different lengths, of which one holds a curved call. Return what `clean` printed."""
    rng, t = np.random.default_rng(1), np.arange(600)
    call = 0.4 * np.hanning(len(t)) * np.cos(2 * np.pi * (0.3 * t + 30 * np.exp(-t / 200)))
    Path("calls").mkdir()
    for name, sound in (("call.wav", np.pad(call, 300)), ("quiet.wav", np.zeros(1000))):
        soundfile.write(f"calls/{name}", sound + 0.005 * rng.normal(size=len(sound)), 8000)
    return cli("clean", "calls", "--out", "calls-clean")


def make_collections():
    """Write three pictures, and sounds that differ in length, rate and channels.

    One of the sounds is damaged, and one will be deleted.
    """
    rng, t = np.random.default_rng(2), np.arange(100)
    call = 0.4 * np.hanning(len(t)) * np.cos(2 * np.pi * (0.1 * t + 1e-3 * t**2))
    Path("archive/night").mkdir(parents=True)
    for name, length, channels, rate in (("a", 400, 1, 8000), ("night/b", 700, 2, 16000), ("gone", 300, 1, 8000)):
        sound = np.pad(call, (140, length - 240))[:, None] + 0.005 * rng.normal(size=(length, channels))
        soundfile.write(f"archive/{name}.wav", sound, rate)
    Path("archive/damaged.wav").write_bytes(b"junk" * 20)
    Path("pictures").mkdir()
    for number in range(3):
        tifffile.imwrite(f"pictures/{number}.tif", rng.integers(0, 4000, (12, 16), np.uint16))


def make_later_formats():
    """Run the jobs of `LATER_FORMATS`. Beside each result, save the arrays that `open_result` gives as .npz."""
    make_collections()
    for name, (given, steps) in LATER_FORMATS.items():
        fd.run(write_workflow(name, given, steps, {}))
    os.remove("archive/gone.wav")
    fd.run("collection.yaml")
    fd.clean("calls", "calls-in-place", in_place=True)
    wanted = {
        "passes": ["background", "even", "chirps/rate"],
        "across": ["mean", "rest"],
        "collection": ["merged", "turned", "chirps/rate"],
    }
    for name, arrays in wanted.items():
        result = fd.open_result(f"{name}-result.zarr")
        np.savez(f"{name}-arrays.npz", **{array: result.array(array).values for array in arrays})
    for name in ("passes", "collection"):
        cli("export", f"{name}-result.zarr", f"{name}.csv")


def write_workflow(name, given, steps, output):
    """Write a workflow whose output is named after it, and return the file's name."""
    flow = {"input": given, "steps": steps, "output": {"path": f"{name}-result.zarr", **output}}
    Path(f"{name}.yaml").write_text(json.dumps(flow, indent=1))
    return f"{name}.yaml"


def run_until_killed(workflow, phase):
    """Run a workflow in a process that dies halfway through `phase`.

    It gets little more than the least memory that will do, so that there are several units.
    """
    try:
        fd.run(workflow, memory=1)
    except fd.InputError as refusal:
        least = int(re.search(r"--memory (\d+)MiB would fit", str(refusal))[1])
    memory = f"{max(least, 6)}MiB"

    def die(current_phase, done, total):
        if current_phase == phase and done >= total // 2 > 0:
            os._exit(0)

    if (child := os.fork()) == 0:
        fd.run(workflow, scheduler="sync", memory=memory, progress=die)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0, f"{workflow} was not stopped while {phase}"


def make_stores():
    """Make all the stores in the working folder. Return the keys that each command printed with `--json`."""
    printed = {"ingest": make_inputs(), "clean": make_cleaned_folder()}
    fd.step(shifted)
    for name, (given, steps, output) in FINISHED.items():
        workflow, result = write_workflow(name, given, steps, output), f"{name}-result.zarr"
        printed |= {command: cli(command, workflow) for command in ("plan", "run")}
        printed |= {command: cli(command, result) for command in ("status", "verify", "cancel")}
        printed["export"] = cli("export", result, f"{name}.csv")
    make_later_formats()
    for name, (given, steps, phase) in STOPPED.items():
        run_until_killed(write_workflow(name, given, steps, {}), phase)
    return {command: sorted(facts) for command, facts in printed.items()}


def record(scratch):
    """Make the stores in the new folder `scratch`, and save them and the interface under the release's version."""
    target = Path(__file__).resolve().parent / fd.__version__
    print(f"Recording {Path(fd.__file__).parent} in {target}")
    target.mkdir()
    scratch.mkdir()
    os.chdir(scratch)
    socket.gethostname = lambda: "laptop"
    with mock.patch.object(plots, "encoded", return_value=""):  # The pages' pictures would be most of the archive.
        interface = surface() | {"printed": make_stores()}
    (target / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
    with zipfile.ZipFile(target / "stores.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(Path().rglob("*")):
            archive.write(path)
    shutil.rmtree(scratch)


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
