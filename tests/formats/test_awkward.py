"""Test `ingest` on files with the layouts of real instruments and programs."""

import shutil

import numpy as np
import pandas as pd
import pytest

import frft_dask as fd
from tests.support import cli, workflow

FIRST = [0, 0.02, 0.08]
PIXELS = [175, 237, 93]
# The arguments; then the shape, the sample rate, the first values, and words that must be said.
READ = {
    **dict.fromkeys(
        ["picoscope.csv", "keysight.csv", "rigol_2ch.csv", "header_below_settings.csv", "rigol_no_index.csv"],
        ((2, 40), 5e5, FIRST, ""),
    ),
    **dict.fromkeys(
        ["siglent.csv", "rigol_seconds.csv", "picoscope_de.csv", "time_us_cp1252.csv", "tek_tds.CSV", "rigol_1ch.csv"],
        ((40,), 5e5, FIRST, ""),
    ),
    **dict.fromkeys(
        ["timestamp_epoch_ms.csv", "dates_iso.csv", "dates_iso.csv --sample-rate 100"], ((40,), 100, FIRST, "")
    ),
    **dict.fromkeys(["dates_clock.csv", "dates_de.csv"], ((40,), 1, FIRST, "")),
    **dict.fromkeys(["matlab_complex.csv", "numpy_complex.txt"], ((40,), None, [1j, 0.02 + 0.955j], "")),
    **dict.fromkeys(["two_rates.h5 --variable a/x", "struct.mat --variable rec.x"], ((800,), 8000, [0, 5e-4], "")),
    **dict.fromkeys(
        ["palette.tif", "white_is_zero.tif", "binary_only.ome.tif", "dpi72_in_cm.tif"],
        ((24, 32), None, PIXELS, "No pixel size"),
    ),
    **dict.fromkeys(["gr.cfile", "rtl.cu8"], ((4096,), None, [0.5 - 0.02j], "going by the file extension")),
    "time_in_s.csv": ((40,), 500, FIRST, ""),
    "iq_units.csv": ((40,), 1000, [0 + 1j, 0.02 + 0.955j], ""),
    "pandas_complex.csv": ((40,), 1000, [1j, 0.02 + 0.955j], ""),
    "audacity_mono.txt": ((40,), 8000, FIRST, ""),
    "labview.lvm": ((2, 40), 1000, FIRST, ""),
    "lecroy_segments.csv": ((2, 20), 5e5, FIRST, ""),
    "picoscope_overrange.csv": ((40,), 5e5, FIRST, "Infinite values"),
    "one_long_row.csv": ((15_000,), None, [0, 1e-5, 4e-5], ""),
    "csv_readme": ((2, 40), 1000, FIRST, "README.txt"),
    "csv_screenshot": ((2, 40), 1000, FIRST, "screen.png"),
    "wav_and_mp3": ((2, 800), 8000, [0, 2**-11], "r3.mp3"),
    "raw_readme --dtype cu8 --pad": ((2, 4096), None, [0.5 - 0.02j], "README, Thumbs.db"),
    "depths": ((3, 800), 8000, [0, 2**-11], "float64"),
    "gsm.wav": ((1280,), 8000, [0, 0], ""),
    "unclosed.wav": ((2, 4096), 250e3, [0.5, 0.03], "unfinished"),
    "size_short.wav": ((2, 1000), 250e3, [0.5, 0.03], "3,096 of 4,096 frames"),
    "sdr_100000000Hz_IQ.wav": ((2, 4096), 250e3, [0.5], "give --iq"),
    "sdr_100000000Hz_IQ.wav --iq": ((4096,), 250e3, [0.5 - 0.02j], ""),
    "retuned.sigmf-meta": ((256,), 250e3, [0.5 - 0.02j], "433000000 Hz at sample 128"),
    "two_recordings.sigmf --variable retuned": ((256,), 250e3, [0.5 - 0.02j], "retuned"),
    "sigmf_freqs": ((2, 128), 250e3, [0.5 - 0.02j], "different centre frequencies"),
    "packed.h5": ((800,), 8000, [10, 10, 10, 10, 10, np.nan], ""),
    "gwosc.hdf5 --variable strain/Strain": ((800,), 4096, [0, 5e-25], ""),
    "pico.mat": ((800,), 5e5, [0, 5e-4], ""),
    "ome.ome.tif": ((2, 3, 2, 24, 32), None, PIXELS, "500 by 250 nm"),
    "tall8.npy --axes 0": ((8, 800), None, [0], ""),
}
REFUSED = {
    "tiff_units": "0.5 mm, and that of i1.tif 0.5 um by 0.5 um",
    "tall8.npy": "(800, 8)",
    "sparse.mat": "sparse",
    "sparse73.mat": "sparse",
    "workspace.mat": "no array of numbers",
    "two_recordings.sigmf": "retuned, short",
    "mono_stereo --pad": "r1.wav (time 800). Use a store for each.",
    "time_gap.csv": "line 9",
    "time_inf.csv": "line 2",
}


@pytest.mark.parametrize("words", READ)
def test_read(data, ingested, words):
    (name, *flags), (shape, rate, first, said) = words.split(), READ[words]
    got = ingested(data / "awkward" / name, *flags)
    assert (got.shape, got.attrs.get("sample_rate")) == (shape, rate)
    np.testing.assert_allclose(got.values.ravel()[: len(first)], first, rtol=0.02)
    assert said in ingested.said


@pytest.mark.parametrize("words", REFUSED)
def test_refused(data, refused, words):
    name, *flags = words.split()
    assert REFUSED[words] in refused(data / "awkward" / name, *flags)


def test_swapped_columns(data, ingested):
    got = ingested(data / "awkward/csv_column_order")
    np.testing.assert_array_equal(got.sel(channel="left")[:, :3], [FIRST] * 2)


def test_a_radios_wav_gives_one_chirp(data, ingested, tmp_path):
    assert ingested(data / "awkward/sdr_auxi_100000kHz_RF.wav").center_frequency == 1e8
    cli("export", fd.run(workflow(tmp_path, [{"find_chirps": {"max_chirps": 2}}])).output, tmp_path / "t.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "t.csv")[["rate", "frequency"]], [[2e6, -43_620]], rtol=1e-3)


def test_workflows(data, tmp_path):
    for path in (data / "awkward").glob("*.yaml"):
        shutil.copyfile(path, tmp_path / path.name)
    (tmp_path / "unitless_time.zarr").symlink_to(data / "awkward/unitless_time.zarr")
    assert list(cli("plan", tmp_path / "name_NFD.yaml", "--json")["arrays"]) == ["\u00dcbung"]
    assert "nbsp.yaml:2: There is a no-break space" in cli("plan", tmp_path / "nbsp.yaml", status=2)
    cli("export", fd.run(tmp_path / "unitless_time.yaml").output, tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv", keep_default_na=False)
    assert len(table) and not [name for name in table if name.endswith("_unit")]
