"""Test the reading of sound of over 4 GiB, in sparse files."""

import struct

import numpy as np
import pytest
import soundfile

from frft_dask.common.errors import InputError
from frft_dask.formats.opening import open_recording
from frft_dask.formats.recording import ReaderOptions

WRAP = 1 << 32
FRAMES = WRAP // 6 + 1000  # Of three channels and 16 bits, so that the wrapped length is no whole number of frames.
LAST = np.array([[1, -2, 3], [400, 500, -600]], "<i2")
GUANO = b"guan" + struct.pack("<I", 6) + b"TE: 10"


def write_wav(path, length, after=b"", is_rf64=False):
    head = (b"RF64" if is_rf64 else b"RIFF") + struct.pack("<I", min(length + 36, WRAP - 1)) + b"WAVE"
    if is_rf64:
        head += b"ds64" + struct.pack("<I3QI", 28, 6 * FRAMES + 72 + len(after), 6 * FRAMES, FRAMES, 0)
    head += b"fmt " + struct.pack("<I2H2I2H", 16, 1, 3, 8000, 48_000, 6, 16) + b"data" + struct.pack("<I", length)
    with path.open("wb") as file:
        file.write(head)
        file.seek(len(head) + 6 * FRAMES - LAST.nbytes)
        file.write(LAST.tobytes() + after)


@pytest.mark.parametrize(
    ("length", "after", "is_rf64"),
    [
        (6 * FRAMES % WRAP, b"", False),
        (6 * FRAMES % WRAP, GUANO, False),
        (WRAP - 1, b"", False),
        (WRAP // 2 - 1, b"", False),
        (0, b"", False),
        (WRAP - 1, GUANO, True),
    ],
    ids=["wrapped", "wrapped, with metadata", "saturated", "saturated at 2 GiB", "unfinished", "RF64"],
)
def test_a_long_wav_is_read_to_its_end(tmp_path, length, after, is_rf64):
    write_wav(tmp_path / "a.wav", length, after, is_rf64)
    with open_recording(tmp_path / "a.wav", ReaderOptions()) as sound:
        assert (sound.shape, sound.attrs["sample_rate"]) == ((FRAMES, 3), 80_000 if after else 8000)
        np.testing.assert_array_equal(sound.read((slice(FRAMES - 2, FRAMES), slice(0, 3))), LAST / 32768)
        assert "unread" not in " ".join(sound.notes)


@pytest.mark.parametrize("form", [{"format": "AIFF"}, {"endian": "BIG"}, {"subtype": "IMA_ADPCM"}], ids=str)
def test_other_sound_that_outgrew_its_header_is_refused(tmp_path, form):
    soundfile.write(path := tmp_path / "a.wav", np.zeros(2000), 8000, **form)
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size + WRAP)
    with pytest.raises(InputError, match="over 4 GiB"), open_recording(path, ReaderOptions()):
        pass
