"""WAV and FLAC. Integer samples are scaled to the range -1 to 1."""

import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import scipy.io.wavfile

from frft_dask.boxes import Box
from frft_dask.dtypes import Array
from frft_dask.formats.recording import Recording, Stated, library


def _wide_wav(path: Path) -> Recording:
    """libsndfile stops at 32 bits. SciPy reads up to 64, though not as a stream."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)
        rate, samples = scipy.io.wavfile.read(path)
    if samples.dtype.kind == "i":
        samples = samples / 2.0 ** (8 * samples.itemsize - 1)
    return Recording.of(samples, (0,), names={1: "channel"}, attrs={"sample_rate": rate})


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    soundfile = library("soundfile")
    try:
        sound = stack.enter_context(soundfile.SoundFile(stack.enter_context(path.open("rb"))))
    except soundfile.LibsndfileError as error:
        if "unimplemented" not in error.error_string:
            raise ValueError(error.error_string) from None
        return _wide_wav(path)
    dtype = np.dtype(np.float64 if sound.subtype in ("PCM_32", "DOUBLE") else np.float32)

    def part(region: Box) -> Array:
        sound.seek(region[0].start)
        return sound.read(region[0].stop - region[0].start, dtype.name)[(slice(None), *region[1:])]

    shape = (sound.frames, sound.channels) if sound.channels > 1 else (sound.frames,)
    return Recording(shape, dtype, part, (0,), {1: "channel"}, attrs={"sample_rate": sound.samplerate})
