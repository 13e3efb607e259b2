"""Test `find` with an example, with the user's own limits, and from a workflow that the user has edited."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import yaml

import frft_dask as fd
from tests.oracles import noise, pulse
from tests.support import cli

RATE = 8000
COMMAND = ("find", "in", "--out", "out", "--band", "500,3500", "--duration", "50ms,0.3", "--gap", "50ms")
WORKFLOW = Path("out/workflow.yaml")


def write(name, sizes=(0.5, 0.2, 0.02)):
    waves = (pulse(2 * RATE, 2e-4, 0.25, size, 0, 2000 + 4000 * j, 800) for j, size in enumerate(sizes))
    soundfile.write(f"in/{name}", sum(waves, 0.005 * noise(2 * RATE)).real, RATE)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    write("a.wav")


def rows():
    return pd.read_csv("out/chirps.csv")


def edit(old, new):
    text = WORKFLOW.read_text()
    assert old in text
    WORKFLOW.write_text(text.replace(old, new))


def test_stated_times_need_no_trial(monkeypatch):
    monkeypatch.setattr("frft_dask.service.automatic.trial_input.TrialInput.read", None)
    for flags in (COMMAND[4:], ["--gap", "50ms"], ["--duration", ",0.3"], ["--rates", "1e4,2e4"]):
        cli(*COMMAND[:4], *flags, "--overwrite")
        np.testing.assert_allclose(np.sort(rows().start_time), [0.25, 0.75, 1.25], atol=0.01)


def test_the_users_limits_stay_as_they_are():
    assert "reached max_chirps" in cli(*COMMAND, "--max-chirps", "2") and len(rows()) == 2
    cli(*COMMAND, "--min-snr", str(rows().snr_db.mean()), "--overwrite")
    assert len(rows()) == 1


def test_the_same_command_continues_from_an_edited_workflow():
    cli(*COMMAND)
    edit("gap: 0.05", f"gap: 0.04\n    min_snr_db: {rows().snr_db.min() + 1}  # Fewer crickets.")
    edited = WORKFLOW.read_text()
    assert "computed again" in cli(*COMMAND) and len(rows()) == 2
    write("b.wav")
    assert "1 computed, 1 already done" in cli(*COMMAND) and len(rows()) == 4
    assert "0 computed" in cli(*COMMAND[:4]) and "0 computed" in cli(*COMMAND[:-1], "40ms")
    assert "for other flags" in cli(*COMMAND[:-1], "10ms", status=2)
    assert WORKFLOW.read_text() == edited
    cli("find", "in/a.wav", "in/b.wav", *COMMAND[2:])
    assert "# Fewer crickets." in WORKFLOW.read_text()
    assert "0 computed" in cli("find", "in/a.wav", "in/b.wav", *COMMAND[2:])


def test_a_workflow_that_a_program_has_rewritten_or_broken():
    cli(*COMMAND)
    flow = yaml.safe_load(WORKFLOW.read_text())
    flow["steps"] = ["whiten", {"find_chirps": flow["steps"][0]["find_chirps"] | {"max_chirps": 1}}]
    WORKFLOW.write_text(yaml.safe_dump(flow))
    assert "as you set it" in cli(*COMMAND) and len(rows()) == 1
    edit("max_chirps", "max_chrips")
    assert "max_chirps" in cli(*COMMAND, status=2) and len(fd.open_result("out/result.zarr").table()) == 1


def test_an_edit_never_costs_the_values_of_files_that_have_gone():
    write("b.wav")
    cli(*COMMAND)
    Path("in/b.wav").unlink()
    edit("gap: 0.05", "gap: 0.04")
    assert "files that no longer exist" in cli(*COMMAND, status=2)
    assert len(fd.open_result("out/result.zarr").table()) == 6


def test_what_matches_an_example_has_one_row_at_any_place_in_the_frames():
    t = np.arange(200)
    call, starts = np.hanning(200) * np.sin(0.9 * t + 12 * np.sin(t / 25)), 300 + 1013 * np.arange(200)
    x = 0.02 * noise(203_000).real + 0.2 * np.sin(0.1 * np.arange(203_000))
    x[starts[:, None] + t] += 0.3 * call
    soundfile.write("in/a.wav", x, RATE)
    soundfile.write("call.wav", call, RATE)
    cli("find", "in", "--out", "out", "--like", "call.wav", "--band", "300,", "--min-snr", "15")
    assert rows().frame.nunique() > 3
    np.testing.assert_allclose(
        np.sort(rows()[["start_time", "end_time"]], 0) * RATE, np.add.outer(starts, [0, 200]), atol=1
    )
    assert fd.export("out/result.zarr", "all.txt", format="raven", distinct=True).rows == 200
    assert fd.score("out", "all.txt").f1 == 1


def test_each_song_of_a_hermit_finds_the_nine_others(data):
    (x, rate), marks = soundfile.read(data / "calls/hermit/lbh1.flac"), data / "calls/hermit.csv"
    for _, song in pd.read_csv(marks).iterrows():
        soundfile.write("song.wav", x[round(song.start_time * rate) : round(song.end_time * rate)], rate)
        fd.find(data / "calls/hermit", "out", like="song.wav", overwrite=True)
        assert fd.score("out", marks, min_overlap=0.5).f1 == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in --duration 4ms", "is not a valid range of times"),
        ("in --duration 9ms,4ms", "low below high"),
        ("in --gap 4kHz", "is not a valid time"),
        ("in --rates 2,1", "low below high"),
        ("in --max-chirps 0", "whole number from 1"),
        ("in --like none.wav", "none.wav"),
        ("in --like in/a.wav --duration 1,2", "Leave out --duration"),
        ("bare.npy --gap 4ms", "Give --sample-rate"),
        ("image.npy --axes 0,1 --gap 4ms", "--gap is for signals"),
    ],
)
def test_bad_flags_name_their_remedy(words, cause):
    np.save("bare.npy", noise(500))
    np.save("image.npy", noise((40, 40)).real)
    assert cause in cli("find", *words.split(), "--out", "out", status=2)
