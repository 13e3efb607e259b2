"""Check that a box for Raven or Audacity lies where the sound is in its file."""

import os

import numpy as np
import pandas as pd
import pytest
import soundfile

import frft_dask as fd

RATE = 8000
SEARCH = {"find_chirps": {"false_alarm": 1e-9}}


def sound(path, channels=4, loud=2):
    """Write one second with a sweep from 1 to 2 kHz between 0.75 and 0.85 s, in the channel `loud`, counted from 0."""
    samples, t = np.random.default_rng(0).normal(0, 0.01, (RATE, channels)), np.arange(800) / RATE
    samples[6000:6800, loud] += 0.3 * np.cos(2 * np.pi * (1000 * t + 5000 * t * t))
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:
        soundfile.write(file, samples, RATE, format="WAV")
    return str(path)


def searched(folder, given, steps=()):
    flow = {"input": given, "steps": [*steps, SEARCH], "output": {"path": str(folder / "out.zarr")}}
    return fd.run(flow, scheduler="sync").output


def tables(folder, output, kind="raven"):
    fd.export(output, target := folder / kind, format=kind, distinct=True)
    files = sorted(target.glob("[!.]*")) if target.is_dir() else [target]
    return [pd.read_csv(file, sep="\t", header=0 if kind == "raven" else None) for file in files]


def assert_box(table, channel):
    assert table["Channel"].tolist() == [channel]
    np.testing.assert_allclose(table[["Begin Time (s)", "End Time (s)"]], [[0.75, 0.85]], atol=0.003)
    np.testing.assert_allclose(table[["Low Freq (Hz)", "High Freq (Hz)"]], [[1000, 2000]], atol=40)


@pytest.mark.parametrize("ingested", [False, True])
@pytest.mark.parametrize(
    ("given", "steps"),
    [
        ({"select": {"channel": [1, 4]}}, [{"crop": [2000, None]}, {"crop": {"time": [3000, 5500]}}]),
        ({"select": {"channel": -2}}, [{"crop": [100, 7500]}, {"crop": [-2500, None]}]),
        ({"select": {"channel": [-2, None]}, "frames": {"length": 2048, "hop": 1024}}, []),
    ],
)
def test_times_and_channels_are_the_files(tmp_path, ingested, given, steps):
    source = {"files": sound(tmp_path / "a.wav")}
    if ingested:
        fd.ingest(source["files"], tmp_path / "in.zarr")
        source = {"path": str(tmp_path / "in.zarr")}
    output = searched(tmp_path, source | given, steps)
    assert_box(*tables(tmp_path, output), channel=3)
    (labels,) = tables(tmp_path, output, "audacity")
    np.testing.assert_allclose(labels.iloc[0, :2].astype(float), [0.75, 0.85], atol=0.003)


def test_one_file_of_a_stack_keeps_its_name(tmp_path):
    fd.ingest([sound(tmp_path / "a.wav", 2, 0), sound(tmp_path / "b.wav", 2, 1)], tmp_path / "in.zarr")
    (table,) = tables(tmp_path, searched(tmp_path, {"path": str(tmp_path / "in.zarr"), "select": {"file": 1}}))
    assert_box(table, channel=2)
    assert table["Begin File"].tolist() == ["b.wav"]


def test_a_negative_frequency_lies_where_the_channel_i_shows_it(tmp_path):
    samples, t = np.random.default_rng(0).normal(0, 0.01, (RATE, 2)), np.arange(800) / RATE
    samples[6000:6800] += 0.3 * np.exp(-2j * np.pi * (1000 * t + 5000 * t * t)).view(float).reshape(-1, 2)
    soundfile.write(tmp_path / "a.wav", samples, RATE)
    assert_box(*tables(tmp_path, searched(tmp_path, {"files": str(tmp_path / "a.wav"), "iq": True})), channel=1)


def test_chirps_of_a_fractional_domain_are_not_boxes(tmp_path):
    output = searched(tmp_path, {"files": sound(tmp_path / "a.wav", 1, 0)}, [{"transform": {"order": 0.1}}])
    with pytest.raises(fd.InputError, match="found after a transform"):
        tables(tmp_path, output)


def test_any_name_is_one_cell_of_plain_text_and_stays_distinct(tmp_path):
    names = {b"=1+1": "'=1+1", b'"a': "'\"a", b"b\nc\td\r": "b c d ", b"\xe8": r"\xe8", b"\xe9": r"\xe9"}
    for name in names:
        sound(tmp_path / "in" / os.fsdecode(name + b".wav"), 1, 0)
    written = tables(tmp_path, searched(tmp_path, {"files": str(tmp_path / "in")}, [{"crop": [5500, 7500]}]))
    assert sorted(table["Begin File"].item() for table in written) == sorted(f"{cell}.wav" for cell in names.values())
