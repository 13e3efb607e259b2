"""WAV, FLAC, MP3 and OGG. Integer samples are scaled to the range -1 to 1."""

import io
import os
import re
import shutil
import struct
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from types import MappingProxyType
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io.wavfile

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.recording import Recording, Stated, as_iq, library
from frft_dask.formats.sound_clocks import SoundHeader, clock_of
from frft_dask.formats.writing import Losses, channel_count, sample_blocks

_EXACT_SEEKS = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_MOST_BYTES = {"PCM_16": 2, "PCM_24": 3, "DOUBLE": 8}
_WRAP = 1 << 32  # The lengths in WAV and AIFF have 32 bits.
_LARGEST_WAV = _WRAP - (1 << 16)
# libsndfile's encoder for OGG keeps a whole write on the stack.
_WRITTEN_AT_ONCE = 1 << 15
_LONGEST_METADATA = 1 << 20
_CHUNK_HEADER = struct.Struct("<4sI")
# In the chunk `auxi` of SDR programs, the centre frequency follows two times of 16 bytes each.
_AUXI_CENTRE = struct.Struct("<32xI")
_TOO_LONG = (
    "It has over 4 GiB, more than its header can state, so only a part could be read. "
    "Save it as RF64 or W64, or split it."
)


class Sound(NamedTuple):
    """How a file holds its sound. `kind` and `subtype` are libsndfile's."""

    kind: str
    subtype: str
    rate: float | None
    samples_at: int | None = None  # The byte from which they lie, uncompressed, in a WAV file.
    tags: Mapping[str, str] = MappingProxyType({})  # Such as its title and artist.


def _wide_wav(path: Path) -> Recording:
    """libsndfile stops at 32 bits. SciPy reads up to 64, though not as a stream."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)
        rate, samples = scipy.io.wavfile.read(path)
    if samples.dtype.kind == "i":
        samples = samples / 2.0 ** (8 * samples.itemsize - 1)
    return Recording.of(
        samples, (0,), names={1: "channel"}, attrs={"sample_rate": rate}, encoding=Sound("WAV", "DOUBLE", rate)
    )


def _chunks(file: IO[bytes]) -> tuple[dict[bytes, tuple[int, int]], int]:
    """Where each chunk of a WAV file starts, and its size; and the bytes after the last. libsndfile tells neither."""
    end, at, found = file.seek(0, io.SEEK_END), 12, dict[bytes, tuple[int, int]]()
    file.seek(0)
    if (head := file.read(at))[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
        return {}, 0
    while at + _CHUNK_HEADER.size <= end:
        file.seek(at)
        name, size = _CHUNK_HEADER.unpack(file.read(_CHUNK_HEADER.size))
        if name == b"data" and b"ds64" in found:  # RF64 has the length there, after that of the file.
            size = int.from_bytes(_content(file, found, b"ds64")[8:16], "little")
        elif name == b"data":  # Recorders that write on past 4 GiB let the length wrap.
            size += max(0, end - at - _CHUNK_HEADER.size - size) // _WRAP * _WRAP
        is_cut_off = at + _CHUNK_HEADER.size + size > end
        if name[:3] in (b"TAG", b"ID3"):
            return found, 0
        if not re.fullmatch(rb"[\w ]{4}", name) or (is_cut_off and b"data" in found):
            break
        found[name] = (at + _CHUNK_HEADER.size, size)
        at += _CHUNK_HEADER.size + size + size % 2
    return found, max(0, end - at)


def _content(file: IO[bytes], chunks: dict[bytes, tuple[int, int]], name: bytes) -> bytes:
    start, size = chunks.get(name, (0, 0))
    file.seek(start)
    return file.read(min(size, _LONGEST_METADATA))


def _undo_time_expansion(found: Recording, guano: bytes) -> None:
    """A bat detector may slow its sound down. GUANO has that factor as TE, and the true rate as Samplerate."""
    fields = dict(re.findall(rb"^\s*(TE|Samplerate)\s*:\s*(\d+(?:\.\d*)?)", guano, re.M))
    played = found.attrs["sample_rate"]
    factor, stated = float(fields.get(b"TE", 0)), float(fields.get(b"Samplerate", 0))
    candidates = {"the header, times GUANO's TE": played * (factor or 1)} if factor or not stated else {}
    candidates |= {"GUANO's Samplerate": stated} if stated else {}
    if not factor and stated and not rates.agree(stated, played * max(1, round(stated / played))):
        candidates["the header"] = played
    if not rates.agree(rate := rates.agreed(candidates) or played, played):
        found.attrs["sample_rate"] = stated or rate
        found.notes.append(
            f"Its GUANO metadata says that it was slowed down {rate / played:.3g} times, so the sample rate is that "
            f"of the sound as it was made, not the header's {played:,} Hz."
        )


def _samples(sound: Any) -> Recording:
    dtype = np.dtype(np.float64 if sound.subtype in ("PCM_32", "DOUBLE") else np.float32)
    shape = (sound.frames, sound.channels) if sound.channels > 1 else (sound.frames,)
    seekable, position = sound.seekable() and sound.subtype.startswith(_EXACT_SEEKS), 0
    if not seekable:
        # Else soundfile seeks after each read, and an MP3 then loses what its next frames borrow from earlier ones.
        sound.seekable = lambda: False

    def part(region: Box) -> Array:
        """Where seeking would change the decoder's state, the parts must come in sequence."""
        nonlocal position
        if region[0].start != position:
            sound.seek(region[0].start)
        position = region[0].stop
        return sound.read(position - region[0].start, dtype.name)[(slice(None), *region[1:])]

    attrs = {"sample_rate": sound.samplerate}
    return Recording(shape, dtype, part, (0,), {1: "channel"}, attrs=attrs, seekable=seekable)


class _Span(io.RawIOBase):
    """The `size` bytes of a file from `start` on."""

    def __init__(self, file: Any, start: int, size: int) -> None:
        self._file, self._start, self._size = file, start, size
        file.seek(start)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = (self._start, self._file.tell(), self._start + self._size)[whence]
        return self._file.seek(origin + offset) - self._start

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    soundfile, file = library("soundfile"), stack.enter_context(path.open("rb"))
    chunks, stray = _chunks(file)
    metadata = {name: _content(file, chunks, name) for name in (b"auxi", b"guan", b"bext", b"harp")}
    auxi = metadata[b"auxi"][: _AUXI_CENTRE.size]
    file.seek(0)
    file_size, signature = path.stat().st_size, file.read(4)
    is_too_long = file_size > _WRAP + _CHUNK_HEADER.size and signature in (b"RIFF", b"RIFX", b"FORM")
    file.seek(0)
    try:
        sound = stack.enter_context(soundfile.SoundFile(file))
    except soundfile.LibsndfileError as error:
        if "unimplemented" not in error.error_string:
            raise ValueError(error.error_string) from None
        if is_too_long:
            raise InputError(_TOO_LONG) from None
        return _wide_wav(path)
    found, (start, size) = _samples(sound), chunks.get(b"data", (0, 0))
    if is_too_long and not (start and found.seekable):
        raise InputError(_TOO_LONG)
    if is_too_long or (stray and not size and found.seekable):
        samples = _Span(file, start, file_size - start if stray else min(size, file_size - start))
        raw = soundfile.SoundFile(samples, "r", sound.samplerate, sound.channels, sound.subtype, "LITTLE", "RAW")
        found = _samples(stack.enter_context(raw))
        if stray:
            found.notes.append("Its header is unfinished, and does not give its length. All that follows it was read.")
    elif stray and size and (left := stray * sound.frames // size):
        found.notes.append(
            f"Its header ends the data early: {left:,} of {left + sound.frames:,} frames were left unread. "
            "Mend the header, as a sound editor's repair does, to read them."
        )
    elif start + size > file_size and size < 0xFFFFFFFF - start:
        found.notes.append(
            f"It is shorter than its header says, and may be cut off. {sound.frames:,} frames were read."
        )
    is_plain = bool(start) and sound.subtype.startswith(_EXACT_SEEKS)
    found.encoding = Sound(
        sound.format, sound.subtype, sound.samplerate, start if is_plain else None, sound.copy_metadata()
    )
    if options.sample_rate is None:
        _undo_time_expansion(found, metadata[b"guan"])
    rate, data = options.sample_rate or found.attrs["sample_rate"], range(start, min(start + size, file_size))
    comment = found.encoding.tags.get("comment", "")
    clock, notes = clock_of(file, SoundHeader(str(path), metadata, comment, rate, sound.channels, data, sound.frames))
    found.notes += notes
    if clock:
        found.attrs |= clock.as_attrs()
    if auxi and sound.channels == 2:
        if len(auxi) == _AUXI_CENTRE.size and not auxi.lstrip(b"\xff\xfe").startswith(b"<"):  # Some hold XML.
            found.attrs["center_frequency"] = float(*_AUXI_CENTRE.unpack(auxi))
        found.notes.append("A radio's program wrote it, so its two channels are taken as I and Q.")
        return as_iq(found)
    if sound.channels == 2 and not options.iq and re.search(r"\bI_?Q\b|\d[kM]?Hz", path.stem.replace("_", " "), re.I):
        found.notes.append("If its two channels are I and Q, give --iq.")
    return found


def _write_to(file: IO[bytes], found: Recording, form: Sound, losses: Losses) -> None:
    """A complex signal takes two channels, and integers span -1 to 1."""
    (kind, subtype, rate, _, tags), channels = form, channel_count(found) * (2 if found.dtype.kind == "c" else 1)
    if not rate or not 1 <= round(rate) < 1 << 31:
        raise InputError("A sound file needs a sample rate from 1 Hz to 2 GHz. State one, or write .npy or .sigmf.")
    if kind in ("WAV", "WAVEX") and found.shape[-1] * channels * _MOST_BYTES.get(subtype, 4) > _LARGEST_WAV:
        kind = "RF64"
    soundfile, endian = library("soundfile"), "LITTLE" if kind == "RAW" else "FILE"
    # libsndfile 1.2.0 closes a descriptor that it refuses, even if told not to. So it gets one of its own.
    descriptor = os.dup(file.fileno())
    try:
        sound = soundfile.SoundFile(descriptor, "w", round(rate), channels, subtype, endian, kind)
    except (soundfile.LibsndfileError, ValueError) as error:
        if isinstance(error, ValueError):  # soundfile's own refusal, before libsndfile has it.
            os.close(descriptor)
        raise InputError(
            f"{kind} cannot hold {channels:,} channels at {rate:.10g} Hz. Write .wav, .sigmf or .npy."
        ) from None
    bits = int(match[0]) if subtype.startswith("PCM") and (match := re.search(r"\d+", subtype)) else None
    with sound:
        for name, text in tags.items():
            with suppress(soundfile.LibsndfileError):  # It reads some that it cannot write.
                setattr(sound, name, text)
        for block in sample_blocks(found):
            if block.dtype.kind in "iu":
                block = block / 2.0 ** (8 * block.itemsize - 1) - (block.dtype.kind == "u")
            block = block.view(block.real.dtype) if block.dtype.kind == "c" else block.astype(float)
            if bits:
                # libsndfile would scale by one step less than it does on reading.
                steps = losses.within(
                    np.rint(block * 2.0 ** (bits - 1), dtype=float), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1, 1
                )
                block = (steps * 2 ** (32 - bits)).astype(np.int32)
            elif subtype not in ("FLOAT", "DOUBLE"):
                block = losses.within(block, -1, 1)
            for start in range(0, len(block), _WRITTEN_AT_ONCE):
                sound.write(block[start : start + _WRITTEN_AT_ONCE])


def write(found: Recording, path: Path, form: Sound, losses: Losses) -> None:
    with path.open("w+b") as file:
        _write_to(file, found, form, losses)


def rewrite(found: Recording, source: Path, path: Path, losses: Losses) -> None:
    """As the file `source`, with other samples. A WAV file keeps every other byte, and so all of its metadata."""
    if (form := found.encoding).samples_at is None:
        write(found, path, form, losses)
        return
    shutil.copyfile(source, path)
    with tempfile.TemporaryFile(dir=path.parent) as samples, path.open("r+b") as file:
        _write_to(samples, found, Sound("RAW", form.subtype, form.rate), losses)
        samples.seek(0)
        file.seek(form.samples_at)
        shutil.copyfileobj(samples, file)
