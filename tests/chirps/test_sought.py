"""Check that `duration`, `gap`, `rates` and `min_snr_db` give one row for each wanted sound, with its full extent."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import soundfile

import frft_dask as fd
from tests.oracles import noise, pulse
from tests.scenes import sawtooth
from tests.support import cli, store, workflow

RATE = 48_000
WANTED = {"sample_rate": RATE, "band": (2e3, 12e3), "duration": (0.02, 0.3), "gap": 0.02, "max_chirps": 50}
EXTENTS = ["start_time", "end_time", "low_frequency", "high_frequency"]
# The start, the duration, the first and the last frequency, and the amplitude of each part.
PARTS = [
    *[(0.2, 0.04, 3e3, 5e3, 1), (0.25, 0.03, 9e3, 7e3, 0.5), (0.29, 0.05, 4e3, 4.5e3, 0.3)],  # One sound.
    *[(0.7, 0.05, 3e3, 6e3, 1), (0.785, 0.05, 3e3, 6e3, 0.3)],  # Two, since they are over a gap apart.
    *[(1.2, 0.04, 6e3, 3e3, 1), (1.245, 0.04, 6e3, 3e3, 0.04)],  # A sound and its echo.
    (1.6, 0.008, 3e3, 8e3, 1),  # Too short.
    (1.9, 0.6, 3e3, 8e3, 1),  # Too long.
    (2.8, 0.05, 14e3, 18e3, 1),  # Outside the band.
    (3.1, 0.06, 5e3, 5e3, 0.2),  # A flat whistle.
]
SOUNDS = [
    (0.2, 0.34, 3e3, 9e3, 3),
    (0.7, 0.75, 3e3, 6e3, 1),
    (0.785, 0.835, 3e3, 6e3, 1),
    (1.2, 1.24, 3e3, 6e3, 1),
    (3.1, 3.16, 5e3, 5e3, 1),
]


def waves(parts, seconds=3.5):
    x = np.zeros(round(seconds * RATE))
    for start, duration, first, last, amplitude in parts:
        t = np.arange(round(duration * RATE)) / RATE
        wave = scipy.signal.chirp(t, first, duration, last) * scipy.signal.windows.tukey(len(t), 0.002 / duration)
        x[round(start * RATE) :][: len(t)] += amplitude * wave
    return x


def recording(parts=PARTS, seconds=3.5):
    return waves(parts, seconds) + 0.01 * noise(round(seconds * RATE)).real


def by_time(table):
    return table.sort_values("start_time", ignore_index=True)


def assert_the_sounds(table, sounds=SOUNDS):
    table, sounds = by_time(table), np.array(sounds)
    np.testing.assert_allclose(table[EXTENTS[:2]], sounds[:, :2], atol=0.005)
    np.testing.assert_allclose(table[EXTENTS[2:]], sounds[:, 2:4], atol=400)
    np.testing.assert_array_equal(table.parts, sounds[:, 4])


@pytest.mark.parametrize("options", [{}, {"curved": True}, {"search": "fast"}], ids=str)
def test_each_sound_has_one_row_with_its_full_extent(options):
    table = by_time(fd.find_chirps(recording(), **WANTED | options).to_pandas())
    assert_the_sounds(table)
    assert table.rate[0] == pytest.approx(2e3 / 0.04, rel=0.01) and table.duration[0] == pytest.approx(0.04, rel=0.1)


@pytest.mark.parametrize("search", ["screened", "fast"])
def test_only_what_is_wanted_is_removed(search):
    x = recording()
    cleaned, _ = fd.remove_chirps(x, **WANTED, search=search, min_rate=0)
    parts, found = fd.separate_chirps(x, **WANTED | {"max_chirps": 6}, search=search)
    for first, last, is_wanted in ((0.19, 0.35, True), (0.69, 0.85, True), (1.55, 2.9, False)):
        span = slice(round(first * RATE), round(last * RATE))
        assert np.std(cleaned[span] if is_wanted else (cleaned - x)[span]) < (0.04 if is_wanted else 1e-3)
    assert np.std(parts[np.nanargmin(found.time)] - waves(PARTS[:3])) < 0.1 * np.std(waves(PARTS[:3]))


@pytest.mark.parametrize("search", ["screened", "fast"])
def test_max_chirps_counts_sounds_and_min_snr_db_leaves_the_faint(search):
    x = recording(PARTS[:5], 1.5)
    assert_the_sounds(fd.find_chirps(x, **WANTED | {"max_chirps": 2}, search=search).to_pandas(), SOUNDS[:2])
    every = fd.find_chirps(x, **WANTED, search=search).to_pandas()
    clear = fd.find_chirps(x, **WANTED, search=search, min_snr_db=every.snr_db.min() + 0.01).to_pandas()
    np.testing.assert_array_equal(np.sort(clear.snr_db), np.sort(every.snr_db)[1:])


def test_min_snr_db_alone_in_signals_looks_and_images():
    loud, faint = pulse(1024, 2e-4, 0.2), pulse(1024, -2e-4, -0.2, 0.05)
    x = loud + faint + 0.01 * noise((2, 1024))
    for shared in (None, 0):
        least = fd.find_chirps(x, max_chirps=2, shared=shared).snr_db.mean()
        cleaned, found = fd.remove_chirps(x, max_chirps=2, shared=shared, min_snr_db=least)
        assert np.isnan(found.rate[:, 1]).all() and found.parts is None and np.std(cleaned - faint) < 0.02
    y, x = np.indices((96, 96))
    image = np.cos(np.pi * ((y - 40) ** 2 + (x - 55) ** 2) / 200) + 0.3 * noise((96, 96)).real
    snr = fd.find_chirps2(image).snr_db[0]
    assert fd.find_chirps2(image, min_snr_db=snr - 1).snr_db[0] == snr
    np.testing.assert_array_equal(fd.remove_chirps2(image, min_snr_db=snr + 1)[0], image)


def found_in(folder, x, rate, slower=1):
    soundfile.write(path := folder / f"{rate}.wav", x / 2, rate, "FLOAT")
    times = {"duration": (0.02 * slower, 0.3 * slower), "gap": 0.02 * slower, "band": (2e3 / slower, 12e3 / slower)}
    fd.find(path, folder / str(rate), **times)
    return by_time(pd.read_csv(folder / str(rate) / "chirps.csv"))


def test_the_rows_do_not_depend_on_the_sample_rate_or_the_frames(tmp_path):
    x = np.tile(recording(), 13)
    table = found_in(tmp_path, x, RATE)
    assert table.frame.nunique() > 2
    assert_the_sounds(table, [np.add(row, [3.5 * j, 3.5 * j, 0, 0, 0]) for j in range(13) for row in SOUNDS])
    twice = found_in(tmp_path, scipy.signal.resample(x, 2 * len(x)), 2 * RATE)
    np.testing.assert_allclose(twice[EXTENTS[:2]], table[EXTENTS[:2]], atol=2e-4)
    np.testing.assert_allclose(twice.snr_db, table.snr_db, atol=0.5)
    slowed = found_in(tmp_path, x, RATE // 10, slower=10)
    np.testing.assert_allclose(slowed[EXTENTS] * [0.1, 0.1, 10, 10], table[EXTENTS], rtol=1e-6)


@pytest.mark.parametrize("search", ["screened", "fast"])
def test_a_sound_at_any_place_in_the_frames_has_one_row(tmp_path, search):
    starts = 0.1 + 0.4137 * np.arange(24)
    parts = [(start + part[0] - 0.2, *part[1:]) for start in starts for part in PARTS[:3]]
    store(tmp_path / "in.zarr", recording([*parts, (10.2, 1.5, 3e3, 9e3, 1)], 12), (RATE,))
    options = {"band": [2e3, 12e3], "duration": ["20ms", "0.2 s"], "gap": "20ms", "max_chirps": 8, "search": search}
    flow = workflow(tmp_path, [{"find_chirps": options}], frames={"length": "1s", "hop": "0.55s"}, sample_rate=RATE)
    table = fd.open_result(fd.run(flow).output).table(distinct=True)
    assert_the_sounds(table, [(start, start + 0.14, 3e3, 9e3, 3) for start in starts])


def test_calls_that_run_into_each_other_are_cut_at_their_valleys():
    calls = [(0.5 + 0.25 * j, 0.2, 3e3, 6e3, 1) for j in range(4)]
    table = fd.find_chirps(recording([*calls, (0.5, 1, 9e3, 9.5e3, 0.2)]), **WANTED).to_pandas()
    np.testing.assert_allclose(by_time(table).time, [0.6, 0.85, 1.1, 1.35], atol=0.01)


def test_whales_that_call_within_a_minute_of_each_other():
    x, starts = 0.05 * noise(50 * 1200).real, np.array([100, 112, 130, 500, 507, 900])
    for start, size in zip(starts, (1, 0.5, 0.7, 0.4, 1, 1), strict=True):
        x[start * 50 :][:100] += (
            size * np.hanning(100) * scipy.signal.chirp(np.arange(100) / 50, 22, 2, 15, "quadratic")
        )
    found = fd.find_chirps(x, sample_rate=50, duration=(0.5, 4), gap=1, max_chirps=20, curved=True).to_pandas()
    np.testing.assert_allclose(by_time(found).time, starts + 1, atol=0.2)


@pytest.mark.parametrize(("length", "snr_db"), [(4096, -9), (4096, -3), (4096, 3), (30_000, -14)])
def test_a_faint_long_chirp_still_gets_one_complete_row(length, snr_db):
    x = noise(1 << 17) + pulse(1 << 17, -0.25 / length, 0.3, 10 ** (snr_db / 20), start=9000, length=length)
    table = fd.find_chirps(x.real, duration=(length / 2, 2 * length), gap=length / 4, max_chirps=4).to_pandas()
    np.testing.assert_allclose(table[EXTENTS[:2]], [[9000, 9000 + length]], atol=0.15 * length)


def test_pulses_of_a_stated_rate_may_overlap_and_lie_beside_clicks():
    starts, x = np.array([0.2, 0.204, 0.5, 0.8]), recording([(0.35, 0.01, 11e3, 3e3, 1)], 1)
    x += waves([(start, 0.01, 3e3, 11e3, 0.1) for start in starts], 1)
    x[round(0.497 * RATE)] = x[round(0.813 * RATE)] = 50
    for times in ({"duration": (0.005, 0.02)}, {"search": "screened"}):
        table = fd.find_chirps(x, sample_rate=RATE, rates=(7e5, 9e5), max_chirps=9, **times).to_pandas()
        np.testing.assert_allclose(by_time(table).start_time, starts, atol=5e-4)


def test_a_jammer_that_never_pauses_is_found_by_its_rate(tmp_path):
    x, rate = sawtooth(256, 256, seed=0)
    np.save(tmp_path / "jammer.npy", x)
    assert fd.find(tmp_path / "jammer.npy", tmp_path / "out", rates=(0.9 * rate, 1.1 * rate)).rows in (256, 257)


@pytest.mark.parametrize("options", [{"search": "screened", "min_rate": None}, {"duration": (0.01, 0.3), "gap": 0.02}])
@pytest.mark.parametrize("pole", [0, 0.9, 0.995])
def test_steady_noise_as_mp3_gives_no_row(pole, options):
    x, file = scipy.signal.lfilter([1], [1, -pole], noise(441_000).real), io.BytesIO()
    soundfile.write(file, 0.1 * x / x.std(), 44_100, format="MP3")
    coded = soundfile.read(io.BytesIO(file.getvalue()))[0]
    assert not len(fd.find_chirps(coded, sample_rate=44_100, curved=True, max_chirps=9, **options).to_pandas())


def test_short_signals_and_odd_ones():
    x = np.tile(recording(PARTS[3:4], 1)[round(0.68 * RATE) : round(0.78 * RATE)], (4, 1))
    x[1], x[2, :300], x[3, 2000] = 0, np.nan, np.nan
    table = fd.find_chirps(x, **WANTED).to_pandas()
    assert list(table.dim_0) == [0, 2, 3]
    np.testing.assert_allclose(table[EXTENTS[:2]], [[0.02, 0.07]] * 3, atol=0.003)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"duration": 0.1}, "two times"),
        ({"duration": (0.2, 0.1)}, "low below high"),
        ({"duration": (-1, 1)}, "two times"),
        ({"gap": -1}, "Give a time"),
        ({"gap": "soon"}, "Give a time"),
        ({"min_snr_db": np.nan}, "decibels"),
    ],
)
def test_bad_options_name_their_remedy(options, words):
    with pytest.raises(fd.InputError, match=words):
        fd.find_chirps(noise(256), **options)


@pytest.mark.parametrize(
    ("name", "flags", "least_f1"),
    [
        ("mice", "--band 30e3,110e3 --duration 4ms,200ms --gap 10ms", 0.90),
        ("hermit", "--band 2e3,9e3 --duration 30ms,300ms --gap 30ms", 0.95),
        ("canary", "--band 1500,10e3 --duration 4ms,400ms --gap 2ms", 0.85),
        ("lora", "--band 2500, --duration 2ms,8ms --rates 3.7e6,3.93e6", 0.90),
    ],
)
def test_real_calls(tmp_path, data, name, flags, least_f1):
    cli("find", data / "calls" / name, "--out", tmp_path, *flags.split())
    assert fd.score(tmp_path, data / "calls" / f"{name}.csv").f1 >= least_f1
    assert name != "mice" or fd.score(tmp_path, data / "calls/mice.csv", min_overlap=0.5).f1 >= 0.75
