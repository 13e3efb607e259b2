"""Check that workflow files are read as people save them, and that bad ones are refused before anything is written."""

import json
import os

import jsonschema
import numpy as np
import pytest
import zarr
from ruamel.yaml import YAML

from frft_dask.workflow.program import check
from tests.support import ROOT, cli, command, paths_matching, snapshot, store, workflow, written

CLEAN = """\
input:
  path: données été.zarr
  sample_rate: 48000
steps:
  - transform: {order: 0.001, method: polyphase}
  - find_chirps
  - save: y
output:
  path: out.zarr
"""


@pytest.fixture
def folder(tmp_path):
    store(tmp_path / "données été.zarr", np.ones((4, 32)))
    store(tmp_path / "in.zarr", np.ones((4, 32), np.complex64))
    return tmp_path


def refusal(folder, text, *flags):
    path = folder / "w.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    before, entries = snapshot(folder), sorted(folder.iterdir())
    message = cli("run", path, *flags, status=2)
    assert (snapshot(folder), sorted(folder.iterdir())) == (before, entries)
    return message


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(
            CLEAN.replace(old, new).encode()
            for old, new in [
                ("\n", "\r\n"),
                ("\n", "\n\n"),
                ("48000", "48_000"),
                ("48000", "4.8e4"),
                ("48000", "'48e3'"),
                ("0.001", "1e-3"),
                ("polyphase", "PolyPhase"),
                ("- find_chirps", "- find_chirps:"),
                ("{order: 0.001,", "{<<: {order: 0.001},"),
            ]
        ),
    ],
)
def test_files_as_people_save_them(folder, content):
    (folder / "clean.yaml").write_text(CLEAN, "utf-8")
    (folder / "other.yaml").write_bytes(content)
    assert check(folder / "other.yaml").resolved() == check(folder / "clean.yaml").resolved()


def test_every_fault_at_once_by_file_and_line(folder):
    text = CLEAN.replace("method: polyphase", "metod: x").replace("find_chirps", "find_chirp").replace("été", "hiver")
    lines = refusal(folder, text + "  path: again.zarr\n").splitlines()
    expected = [":2: input.path: ", ":5: steps[0].transform.metod: ", ":6: steps[1].find_chirp: ", ":10: output.path: "]
    assert all(f"w.yaml{start}" in line for start, line in zip(expected, lines, strict=True))
    assert "Did you mean 'method'?" in lines[1]
    assert "'find_chirps'?" in lines[2]
    assert "line 9" in lines[3]


BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(f"a{j + 1}: &a{j + 1} [{f'*a{j}, ' * 8}]\n" for j in range(12))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "input, steps and output"),
        ("input: [", "not YAML"),
        (CLEAN.replace("  sample_rate", "\tsample_rate"), "not tabs"),
        (CLEAN.replace("0.001", "0,5"), "decimal point"),
        (CLEAN.replace("48000", "48,000"), "comma"),
        (CLEAN.replace("0.001", ".nan"), "finite"),
        (CLEAN.replace("0.001", "true"), "Give a number"),
        (CLEAN.replace("0.001", "!!python/object/apply:os.getcwd []"), "not allowed"),
        (CLEAN.replace("polyphase", "polyfase"), "Did you mean 'polyphase'"),
        (BOMB, "counting aliases"),
        ("a: &a [*a]", "nested"),
        ("[" * 5000, "nested"),
        ("#" * (2 << 20), "limit"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_bad_text(folder, text, words):
    assert words in refusal(folder, text)


SAVE = {"save": "y"}


@pytest.mark.parametrize(
    ("steps", "given", "output", "words"),
    [
        ([SAVE], {"axes": [2]}, {}, "no axis 2"),
        ([SAVE], {"axes": ["time"]}, {}, "no axis 'time'"),
        ([SAVE], {"axes": [0, 1], "sample_rate": 5}, {}, "spacing"),
        ([SAVE], {"path": "s3://key:hunter2@bucket/x"}, {}, "password"),
        ([SAVE], {}, {"path": "memory://results/*"}, "without those"),
        ([SAVE], {"path": "nowhere://x"}, {}, "cannot be opened"),
        ([SAVE], {}, {"chunks": [2, 2, 2]}, "3 sizes"),
        ([SAVE], {}, {"chunks": [2, 3], "shards": [2, 4]}, "whole chunks"),
        ([SAVE], {}, {"chunks": {"tme": 3}}, "Did you mean 'time'"),
        ([SAVE, SAVE], {}, {}, "also names"),
        ([{"save": "../y"}], {}, {}, "cannot name"),
        ([{"save": {"name": "y", "dtype": "float32"}}], {}, {}, "as: real"),
        ([{"save": {"name": "y", "merge_frames": True}}], {}, {}, "input.frames"),
        ([{"transform": {"order": 1}}], {}, {}, "No step writes"),
        ([{"transform": {"order": [1, 2]}}, SAVE], {}, {}, "for images"),
        ([{"transform": {"orders": [1, 2]}}, SAVE], {}, {}, "use sweep"),
        ([{"transform": {"order": 1, "approx_order": 2}}, SAVE], {}, {}, "takes no approx_order"),
        ([{"filter": {"order": 1, "keep": [[5, 99]]}}, SAVE], {}, {}, "outside the 32"),
        ([{"sweep": {"orders": {"start": 0, "stop": 1, "count": 10**9}}}], {}, {}, "100000"),
        ([{"sweep": {"orders": 0.5}}], {}, {}, "Give a list"),
        ([{"find_chirps": {"rates": [2, 1]}}], {}, {}, "low below high"),
        ([{"find_chirps": None, "max_chirps": 2}], {}, {}, "Indent"),
    ],
)
def test_bad_requests(folder, steps, given, output, words):
    message = refusal(folder, json.dumps(workflow(folder, steps, output, **given)))
    assert words in message
    assert "hunter2" not in message


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize(
    ("shape", "dtype", "words"), [((0, 8), "f4", "empty"), ((), "f4", "empty"), ((2, 8), "U3", "not numeric")]
)
def test_bad_arrays(folder, shape, dtype, words):
    zarr.create_array(folder / "in.zarr", shape=shape, chunks=(1,) * len(shape), dtype=dtype, overwrite=True)
    assert words in refusal(folder, json.dumps(workflow(folder, [SAVE])))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--memory", "lots"], "512MiB"),
        (["--memory", "1kB"], "would fit"),
        (["--scheduler", "thread"], "Did you mean 'threads'"),
        (["--workers", "0"], "workers"),
        (["--set", "steps.9.order=1"], "no '9'"),
        (["--set", "input.axis=0"], "--set: input.axis: Unknown key. Did you mean 'axes'"),
        (["--config", "absent.yaml"], "cannot be read"),
    ],
)
def test_bad_flags(folder, flags, words):
    assert words in refusal(folder, CLEAN, *flags)


def test_a_file_that_is_not_zarr_gets_the_ingest_command(folder):
    (folder / "a b.wav").write_bytes(b"RIFF")
    assert f"frft-dask ingest '{folder}/a b.wav'" in refusal(folder, CLEAN.replace("données été.zarr", "a b.wav"))


def test_set_reaches_into_short_forms(folder):
    path = written(folder / "w.yaml", workflow(folder, ["find_chirps", SAVE]))
    steps = check(path, ["steps.0.find_chirps.max_chirps=3", "steps[1].save.as=power"]).resolved()["steps"]
    assert steps[0]["find_chirps"]["max_chirps"] == 3
    assert (steps[1]["save"]["as"], steps[1]["save"]["name"]) == ("power", "y")


def test_plan_writes_nothing(folder):
    path = written(folder / "w.yaml", workflow(folder, [SAVE]))
    before = snapshot(folder)
    facts = cli("plan", path, "--json")
    assert (facts["units_total"], facts["bytes_read"], facts["bytes_written"]) == (1, 1024, 1024)
    assert snapshot(folder) == before


@pytest.mark.parametrize(("name", "output"), [("r\u00e9sum\u00e9", "out.zarr"), ("y", "\u00e9t\u00e9.zarr")])
def test_an_accent_under_an_ascii_locale_is_refused_with_the_remedy(folder, name, output):
    text = f"input: {{path: in.zarr}}\nsteps: [save: {name}]\noutput: {{path: {output}}}\n"
    (path := folder / "w.yaml").write_text(text, "utf-8")
    before, ascii_only = snapshot(folder), {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "Set PYTHONUTF8=1" in command("run", path, status=2, env=os.environ | ascii_only)
    assert snapshot(folder) == before


@pytest.mark.parametrize(("key", "advice"), [("regoin", "Did you mean 'region'?"), ("zzz", "Choose from: endpoint,")])
def test_an_unknown_key_under_a_url_of_the_settings(folder, key, advice):
    (config := folder / "settings.yaml").write_text(f"storage: {{'s3://': {{{key}: x}}}}")
    assert advice in cli(
        "plan", written(folder / "w.yaml", workflow(folder, [{"save": "y"}])), "--config", config, status=2
    )


def test_the_json_schema():
    schema = json.loads(cli("schema"))
    assert schema == json.loads((ROOT / "workflows/workflow.schema.json").read_text())
    validator, load = jsonschema.Draft202012Validator(schema), YAML(typ="safe").load
    for text in (CLEAN, *(path.read_text() for path in paths_matching(ROOT / "workflows", "*.yaml"))):
        validator.validate(load(text))
    assert not validator.is_valid(load(CLEAN.replace("method", "metod")))
