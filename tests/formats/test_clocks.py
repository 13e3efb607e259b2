"""Check that `clock_time` is read from a file's metadata, a store's dates, or a name in a stated format."""

import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import frft_dask as fd
from tests.oracles import noise, pulse
from tests.support import cli

RATE, N = 8000, 16_384
# Two chirps, whose middles are at 0.5 and 1.5 s.
SIGNAL = sum(pulse(N, 2e-4, 0.25, 0.4, 0, middle - 400, 801) for middle in (4000, 12_000)) + 0.003 * noise(N)
PCM = np.rint(SIGNAL.real * 32767).astype("<i2").tobytes()
MOTH = "Recorded at 21:30:05 01/06/2024 ({}) by AudioMoth 24 at medium gain while battery was 4.2V."


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)


def wav(name, before=b"", after=b"", samples=PCM):
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, RATE, 2 * RATE, 2, 16))
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(chunk(b"RIFF", b"WAVE" + form + before + chunk(b"data", samples) + after))
    return name


def guano(stamp):
    return chunk(b"guan", f"GUANO|Version: 1.0\nTimestamp: {stamp}\n".encode())


def comment(text):
    return chunk(b"LIST", b"INFO" + chunk(b"ICMT", text.encode().ljust(384, b"\0")))


def bext(date, time, since_midnight):
    return chunk(b"bext", struct.pack("<320x10s8sQ256x", date, time, since_midnight))


def run(steps=({"find_chirps": {"max_chirps": 2}},), **given):
    summary = fd.run({"input": given, "steps": list(steps), "output": {"path": "out.zarr"}}, overwrite=True)
    return fd.open_result(summary.output).table(distinct=True), " ".join(summary.notes)


def assert_dates(table, *dates, zone=None):
    late = table.sort_values("time", kind="stable").clock_time.to_numpy() - np.array(dates, "datetime64[us]")
    np.testing.assert_allclose(late / np.timedelta64(1, "s"), 0, atol=1e-3)
    assert set(table.clock_time_zone.fillna("")) == {zone or ""}


@pytest.mark.parametrize(
    ("metadata", "start", "zone"),
    [
        (guano("2024-06-01T21:30:05"), "21:30:05", None),
        (guano("2024-06-01T21:30:05.25+02:00"), "19:30:05.25", "UTC"),
        (guano("2024-06-01 11:30:05-5:00"), "16:30:05", "UTC"),
        (comment(MOTH.format("UTC")), "21:30:05", "UTC"),
        (comment(MOTH.format("UTC+5:30")), "16:00:05", "UTC"),
        (comment(MOTH.format("UTC-1")), "22:30:05", "UTC"),
        (bext(b"2024-06-01", b"21:30:05", 0), "21:30:05", None),
        (bext(b"2024:06:01", b"21-30-05", 77_405 * RATE + 2000), "21:30:05.25", None),
    ],
    ids=range(8),
)
def test_the_start_is_read_from_a_sounds_metadata(metadata, start, zone):
    dates = np.datetime64(f"2024-06-01T{start}") + np.array([500, 1500], "timedelta64[ms]")
    assert_dates(run(files=wav("a.wav", metadata))[0], *dates, zone=zone)


def test_frames_a_crop_and_ingest_keep_the_dates_and_a_transform_has_none():
    wav("a.wav", after=guano("2024-06-01T21:30:00Z"))
    dates, search = ("2024-06-01T21:30:00.5", "2024-06-01T21:30:01.5"), {"find_chirps": {"max_chirps": 2}}
    assert_dates(run(files="a.wav", frames={"length": 512, "hop": 256})[0], *dates, zone="UTC")
    assert_dates(run([{"crop": [1000, None]}, search], files="a.wav")[0], *dates, zone="UTC")
    assert_dates(run(path=fd.ingest("a.wav", "a.zarr").store)[0], *dates, zone="UTC")
    assert "clock_time" not in run([{"transform": {"order": 0.3}}, search], files="a.wav")[0]
    wav("b.wav", guano("2024-06-02T01:00:00Z"))
    wav("c.wav")
    table = run(path=fd.ingest(["a.wav", "b.wav", "c.wav"], "all.zarr").store)[0]
    assert_dates(table[table.file == "a.wav"], *dates)
    assert_dates(table[table.file == "b.wav"], "2024-06-02T01:00:00.5", "2024-06-02T01:00:01.5")
    assert table.clock_time[table.file == "c.wav"].isna().all()


def test_a_name_counts_only_with_its_format():
    wav("in/SM4_20240601_213000.wav")
    wav("in/12345678_123456_20240602_010000.wav", guano("1999-01-01T00:00:00"))
    wav("in/undated.wav")
    assert "clock_time" not in run(files="in/SM4*")[0]
    table, notes = run(files="in", time_format="%Y%m%d_%H%M%S")
    assert_dates(table[table.file.str.startswith("SM4")], "2024-06-01T21:30:00.5", "2024-06-01T21:30:01.5")
    assert_dates(table[table.file.str.startswith("123")], "2024-06-02T01:00:00.5", "2024-06-02T01:00:01.5")
    assert table.clock_time.isna().sum() == 2 and "undated.wav: Its name holds no date like" in notes
    pd.testing.assert_frame_equal(pd.read_parquet("out.zarr/tables/chirps"), fd.open_result("out.zarr").table())
    assert "Give the year" in cli("find", "in", "--out", "o", "--time-format", "%H%M%S", status=2)


def test_a_date_that_cannot_be_read_is_left_empty_with_the_reason():
    table, notes = run(files=wav("a.wav", guano("last night")))
    assert len(table) == 2 and table.clock_time.isna().all() and "cannot be read" in notes


@pytest.mark.parametrize(
    ("later", "date"),
    [
        ({"core:datetime": "2024-06-01T22:00:00Z"}, "22:00:00.5"),
        ({"core:global_index": 5 * RATE}, "21:30:05.5"),
        ({}, "21:30:01.5"),
    ],
)
def test_sigmf_captures_are_followed(later, date):
    SIGNAL.astype("<c8").tofile("a.sigmf-data")
    captures = [
        {"core:sample_start": 0, "core:datetime": "2024-06-01T21:30:00.000Z"},
        {"core:sample_start": RATE} | later,
    ]
    stated = {"core:datatype": "cf32_le", "core:sample_rate": RATE, "core:version": "1.2.0"}
    Path("a.sigmf-meta").write_text(json.dumps({"global": stated, "captures": captures, "annotations": []}))
    assert_dates(run(files="a.sigmf-meta")[0], "2024-06-01T21:30:00.5", f"2024-06-01T{date}", zone="UTC")


def test_a_harps_stretches_are_followed():
    first = 12 + 24 + 8 + 56 + 2 * 32 + 8
    stretches = [
        struct.pack("<6BHIIIIB7x", 24, 6, 1, 21, minute, 0, 250, first + place, 2 * RATE, 0, RATE, 1)
        for minute, place in ((30, 0), (45, 2 * RATE))
    ]
    harp = struct.pack("<B10s4s4s8sB8sHiih8x", 1, b"", b"", b"", b"", 1, b"", 2, 0, 0, 0) + b"".join(stretches)
    table = run(files=wav("a.x.wav", chunk(b"harp", harp)))[0]
    assert_dates(table, "2024-06-01T21:30:00.75", "2024-06-01T21:45:00.75", zone="UTC")


@pytest.mark.parametrize(
    ("name", "more"), [("20240601_213005T.WAV", ""), ("renamed.wav", " Amplitude threshold was 9.")]
)
def test_an_audiomoths_silences_are_followed(name, more):
    blocks = 1 + 1000  # They stand for the marker itself and 32 s.
    marker = np.array([1 if blocks >> bit & 1 else -1 for bit in range(32)] + [0] * 224, "<i2").tobytes()
    wav(name, comment(MOTH.format("UTC") + more), samples=PCM[: 2 * RATE] + marker + PCM[2 * RATE + 512 :])
    assert_dates(run(files=name)[0], "2024-06-01T21:30:05.5", "2024-06-01T21:30:38.5", zone="UTC")


def test_a_stores_dates_along_its_samples_or_its_pings():
    times = np.datetime64("2024-06-01T21:30") + np.arange(N) * np.timedelta64(125, "us")
    xr.Dataset({"x": ("time", SIGNAL)}, {"time": times}).to_zarr("a.zarr", consolidated=False)
    assert_dates(run(path="a.zarr")[0], "2024-06-01T21:30:00.5", "2024-06-01T21:30:01.5")
    times[RATE:] += np.timedelta64(1, "h")
    xr.Dataset({"x": ("time", SIGNAL)}, {"time": times}).to_zarr("gap.zarr", consolidated=False)
    table, notes = run(path="gap.zarr", sample_rate=RATE)
    assert table.clock_time.isna().all() and "uneven" in notes
    pings = np.array(["2024-06-01T21:30", "2024-06-01T23:00"], "datetime64[ns]")
    xr.Dataset({"x": (("time", "n"), SIGNAL[:16_000].reshape(2, -1))}, {"time": pings}).to_zarr(
        "b.zarr", consolidated=False
    )
    table = run(path="b.zarr", sample_rate=RATE)[0].sort_values("input_time").assign(time=[0, 1])
    assert_dates(table, "2024-06-01T21:30:00.5", "2024-06-01T23:00:00.5")


def test_the_page_has_the_rows_for_each_hour_of_recording(monkeypatch):
    for name, samples in (
        ("20240601_2130", PCM),
        ("20240601_2359", PCM + bytes(len(PCM))),
        ("20240602_0300", bytes(99)),
    ):
        wav(f"in/{name}.wav", samples=samples)
    heights = []
    monkeypatch.setattr("matplotlib.axes.Axes.bar", spied_bar(heights))
    cli("find", "in", "--out", "o", "--time-format", "%Y%m%d_%H%M")
    assert "Rows over time" in Path("o/report.html").read_text()
    assert pd.to_datetime(pd.read_csv("o/chirps.csv").clock_time).dt.hour.tolist() == [21, 21, 23, 23]
    np.testing.assert_allclose(heights[1], np.array([2, 1, 0]) * 3600 * RATE / N, rtol=1e-4)


def spied_bar(heights):
    from matplotlib.axes import Axes

    def bar(axes, places, values, *others, draw=Axes.bar, **options):
        heights.append(values)
        return draw(axes, places, values, *others, **options)

    return bar
