"""Read and write sound files, such as WAV, FLAC, MP3 and OGG. Integer samples are scaled to the range -1 to 1."""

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
from frft_dask.formats.recording import ReaderOptions, Recording, as_iq, import_optional
from frft_dask.formats.sound_clocks import SoundHeader, clock_of
from frft_dask.formats.writing import Losses, channel_count, sample_blocks

# In these subtypes, a seek gives the same samples as reading from the start.
_EXACT_SEEKS = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_BYTES_PER_SAMPLE = {"PCM_16": 2, "PCM_24": 3, "DOUBLE": 8}  # No other subtype takes more than 4.
_WRAP = 1 << 32  # The lengths in WAV and AIFF have 32 bits.
_LARGEST_WAV = _WRAP - (1 << 16)
# libsndfile's encoder for OGG keeps a whole write on the stack.
_WRITTEN_AT_ONCE = 1 << 15
_LONGEST_METADATA = 1 << 20
_RIFF_HEADER_BYTES = 12
_CHUNK_HEADER = struct.Struct("<4sI")
# In the chunk `auxi` of SDR programs, the centre frequency follows two times of 16 bytes each.
_AUXI_CENTRE = struct.Struct("<32xI")
_TOO_LONG = (
    "It has over 4 GiB, more than its header can state, so only a part could be read. "
    "Save it as RF64 or W64, or split it."
)


class SoundFormat(NamedTuple):
    """A sound format says how a file encodes its samples. `kind` and `subtype` are libsndfile's format and subtype."""

    kind: str
    subtype: str
    rate: float | None
    samples_at: int | None = None  # In an uncompressed WAV file, the samples begin at this byte.
    tags: Mapping[str, str] = MappingProxyType({})  # These are its title, its artist and so on.


def _read_wide_wav(path: Path) -> Recording:
    """Read a WAV file with samples of over 32 bits, which libsndfile cannot.

    SciPy reads up to 64, but not as a stream.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)
        rate, samples = scipy.io.wavfile.read(path)
    if samples.dtype.kind == "i":
        samples = samples / 2.0 ** (8 * samples.itemsize - 1)
    return Recording.from_array(
        samples, (0,), names={1: "channel"}, attrs={"sample_rate": rate}, encoding=SoundFormat("WAV", "DOUBLE", rate)
    )


def _riff_chunks(file: IO[bytes]) -> tuple[dict[bytes, tuple[int, int]], int]:
    """Return the start and size of each chunk of a WAV file by its name, and the number of bytes after the last chunk.

    libsndfile reports neither. A file that is not a WAV file has no chunks.
    """
    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    head = file.read(_RIFF_HEADER_BYTES)
    if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
        return {}, 0
    chunks: dict[bytes, tuple[int, int]] = {}
    position = _RIFF_HEADER_BYTES
    while position + _CHUNK_HEADER.size <= end:
        file.seek(position)
        name, size = _CHUNK_HEADER.unpack(file.read(_CHUNK_HEADER.size))
        start = position + _CHUNK_HEADER.size
        if name == b"data" and b"ds64" in chunks:  # RF64 has the data's length there, after the file's length.
            size = int.from_bytes(_chunk_content(file, chunks, b"ds64")[8:16], "little")
        elif name == b"data":  # Recorders that write on past 4 GiB let the length wrap.
            size += max(0, end - start - size) // _WRAP * _WRAP
        is_cut_off = start + size > end
        if name[:3] in (b"TAG", b"ID3"):
            return chunks, 0
        if not re.fullmatch(rb"[\w ]{4}", name) or (is_cut_off and b"data" in chunks):
            break
        chunks[name] = (start, size)
        position = start + size + size % 2
    return chunks, max(0, end - position)


def _chunk_content(file: IO[bytes], chunks: dict[bytes, tuple[int, int]], name: bytes) -> bytes:
    start, size = chunks.get(name, (0, 0))
    file.seek(start)
    return file.read(min(size, _LONGEST_METADATA))


def _undo_time_expansion(recording: Recording, guano: bytes) -> None:
    """Set the true sample rate of a sound that a bat detector has slowed down.

    GUANO metadata gives the factor as TE, and the true rate as Samplerate.
    """
    fields = dict(re.findall(rb"^\s*(TE|Samplerate)\s*:\s*(\d+(?:\.\d*)?)", guano, re.M))
    header_rate = recording.attrs["sample_rate"]
    factor = float(fields.get(b"TE", 0))
    guano_rate = float(fields.get(b"Samplerate", 0))
    candidates = {}
    if factor or not guano_rate:
        candidates["the header, times GUANO's TE"] = header_rate * (factor or 1)
    if guano_rate:
        candidates["GUANO's Samplerate"] = guano_rate
    if guano_rate and not factor:
        nearest_multiple = header_rate * max(1, round(guano_rate / header_rate))
        if not rates.agree(guano_rate, nearest_multiple):
            candidates["the header"] = header_rate
    rate = rates.agreed(candidates) or header_rate
    if not rates.agree(rate, header_rate):
        recording.attrs["sample_rate"] = guano_rate or rate
        recording.notes.append(
            f"Its GUANO metadata says that it was slowed down {rate / header_rate:.3g} times, so the sample rate is "
            f"that of the sound as it was made, not the header's {header_rate:,} Hz."
        )


def _recording_of(sound: Any) -> Recording:
    dtype = np.dtype(np.float64 if sound.subtype in ("PCM_32", "DOUBLE") else np.float32)
    shape = (sound.frames, sound.channels) if sound.channels > 1 else (sound.frames,)
    seekable = sound.seekable() and sound.subtype.startswith(_EXACT_SEEKS)
    position = 0
    if not seekable:
        # Else soundfile seeks after each read, and an MP3 then loses what its next frames borrow from earlier ones.
        sound.seekable = lambda: False

    def read_box(region: Box) -> Array:
        """Read a box. If the sound is not seekable, boxes must be read in order, to keep the decoder's state."""
        nonlocal position
        if region[0].start != position:
            sound.seek(region[0].start)
        position = region[0].stop
        return sound.read(position - region[0].start, dtype.name)[(slice(None), *region[1:])]

    attrs = {"sample_rate": sound.samplerate}
    return Recording(shape, dtype, read_box, (0,), {1: "channel"}, attrs=attrs, seekable=seekable)


class _FileSlice(io.RawIOBase):
    """A file slice presents `size` bytes of a file, from `start` on, as a file of their own."""

    def __init__(self, file: Any, start: int, size: int) -> None:
        self._file, self._start, self._size = file, start, size
        file.seek(start)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: self._start, io.SEEK_CUR: self._file.tell(), io.SEEK_END: self._start + self._size}
        return self._file.seek(origins[whence] + offset) - self._start

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a sound file as a recording, with its start time and true sample rate where its metadata gives them."""
    soundfile = import_optional("soundfile")
    file = stack.enter_context(path.open("rb"))
    chunks, stray_bytes = _riff_chunks(file)
    metadata = {name: _chunk_content(file, chunks, name) for name in (b"auxi", b"guan", b"bext", b"harp")}
    auxi = metadata[b"auxi"][: _AUXI_CENTRE.size]
    file.seek(0)
    file_size = path.stat().st_size
    signature = file.read(4)
    is_too_long = file_size > _WRAP + _CHUNK_HEADER.size and signature in (b"RIFF", b"RIFX", b"FORM")
    file.seek(0)
    try:
        sound = stack.enter_context(soundfile.SoundFile(file))
    except soundfile.LibsndfileError as error:
        if "unimplemented" not in error.error_string:
            raise ValueError(error.error_string) from None
        if is_too_long:
            raise InputError(_TOO_LONG) from None
        return _read_wide_wav(path)
    recording = _recording_of(sound)
    start, size = chunks.get(b"data", (0, 0))
    if is_too_long and not (start and recording.seekable):
        raise InputError(_TOO_LONG)
    if is_too_long or (stray_bytes and not size and recording.seekable):
        # The header's length is wrong, so the samples are read as a file without a header.
        samples = _FileSlice(file, start, file_size - start if stray_bytes else min(size, file_size - start))
        raw = soundfile.SoundFile(samples, "r", sound.samplerate, sound.channels, sound.subtype, "LITTLE", "RAW")
        recording = _recording_of(stack.enter_context(raw))
        if stray_bytes:
            recording.notes.append(
                "Its header is unfinished, and does not give its length. All that follows it was read."
            )
    elif stray_bytes and size and (unread := stray_bytes * sound.frames // size):
        recording.notes.append(
            f"Its header states too short a length: {unread:,} of {unread + sound.frames:,} frames were left unread. "
            "Repair the header, as a sound editor's repair does, to read them."
        )
    elif start + size > file_size and size < 0xFFFFFFFF - start:
        recording.notes.append(
            f"It is shorter than its header says, and may be cut off. {sound.frames:,} frames were read."
        )
    is_uncompressed_wav = bool(start) and sound.subtype.startswith(_EXACT_SEEKS)
    recording.encoding = SoundFormat(
        sound.format, sound.subtype, sound.samplerate, start if is_uncompressed_wav else None, sound.copy_metadata()
    )
    if options.sample_rate is None:
        _undo_time_expansion(recording, metadata[b"guan"])
    rate = options.sample_rate or recording.attrs["sample_rate"]
    data_bytes = range(start, min(start + size, file_size))
    comment = recording.encoding.tags.get("comment", "")
    header = SoundHeader(str(path), metadata, comment, rate, sound.channels, data_bytes, sound.frames)
    clock, notes = clock_of(file, header)
    recording.notes += notes
    if clock:
        recording.attrs |= clock.as_attrs()
    if auxi and sound.channels == 2:
        if len(auxi) == _AUXI_CENTRE.size and not auxi.lstrip(b"\xff\xfe").startswith(b"<"):  # Some hold XML.
            recording.attrs["center_frequency"] = float(*_AUXI_CENTRE.unpack(auxi))
        recording.notes.append("SDR software wrote it, so its two channels are taken as I and Q.")
        return as_iq(recording)
    if sound.channels == 2 and not options.iq and re.search(r"\bI_?Q\b|\d[kM]?Hz", path.stem.replace("_", " "), re.I):
        recording.notes.append("If its two channels are I and Q, give --iq.")
    return recording


def _write_to(file: IO[bytes], recording: Recording, sound_format: SoundFormat, losses: Losses) -> None:
    """Encode the recording into an open file.

    A complex signal takes two channels, and integers are scaled to -1 to 1.
    """
    kind, subtype, rate = sound_format.kind, sound_format.subtype, sound_format.rate
    channels = channel_count(recording) * (2 if recording.dtype.kind == "c" else 1)
    if not rate or not 1 <= round(rate) < 1 << 31:
        raise InputError("A sound file needs a sample rate from 1 Hz to 2 GHz. State one, or write .npy or .sigmf.")
    if kind in ("WAV", "WAVEX") and recording.shape[-1] * channels * _BYTES_PER_SAMPLE.get(subtype, 4) > _LARGEST_WAV:
        kind = "RF64"
    soundfile = import_optional("soundfile")
    endian = "LITTLE" if kind == "RAW" else "FILE"
    # libsndfile 1.2.0 closes a descriptor that it refuses, even if told not to. So it gets one of its own.
    descriptor = os.dup(file.fileno())
    try:
        sound = soundfile.SoundFile(descriptor, "w", round(rate), channels, subtype, endian, kind)
    except (soundfile.LibsndfileError, ValueError) as error:
        if isinstance(error, ValueError):  # soundfile refused it, so libsndfile never got the descriptor.
            os.close(descriptor)
        raise InputError(
            f"{kind} cannot hold {channels:,} channels at {rate:.10g} Hz. Write .wav, .sigmf or .npy."
        ) from None
    digits = re.search(r"\d+", subtype)
    bits = int(digits[0]) if digits and subtype.startswith("PCM") else None
    with sound:
        for name, text in sound_format.tags.items():
            with suppress(soundfile.LibsndfileError):  # libsndfile reads some tags that it cannot write.
                setattr(sound, name, text)
        for block in sample_blocks(recording):
            if block.dtype.kind in "iu":
                midpoint = 1 if block.dtype.kind == "u" else 0
                block = block / 2.0 ** (8 * block.itemsize - 1) - midpoint
            block = block.view(block.real.dtype) if block.dtype.kind == "c" else block.astype(float)
            if bits:
                # libsndfile would scale by one step less than it does on reading.
                full_scale = 2 ** (bits - 1)
                steps = losses.clip(np.rint(block * float(full_scale), dtype=float), -full_scale, full_scale - 1, 1)
                block = (steps * 2 ** (32 - bits)).astype(np.int32)
            elif subtype not in ("FLOAT", "DOUBLE"):
                block = losses.clip(block, -1, 1)
            for start in range(0, len(block), _WRITTEN_AT_ONCE):
                sound.write(block[start : start + _WRITTEN_AT_ONCE])


def write(recording: Recording, path: Path, sound_format: SoundFormat, losses: Losses) -> None:
    """Write a recording as a new sound file. Its last axis must be time."""
    with path.open("w+b") as file:
        _write_to(file, recording, sound_format, losses)


def rewrite(recording: Recording, source: Path, path: Path, losses: Losses) -> None:
    """Write a copy of the sound file `source` with new samples.

    A WAV file keeps every other byte, and so its metadata.
    """
    sound_format = recording.encoding
    if sound_format.samples_at is None:
        write(recording, path, sound_format, losses)
        return
    shutil.copyfile(source, path)
    with tempfile.TemporaryFile(dir=path.parent) as samples, path.open("r+b") as file:
        _write_to(samples, recording, SoundFormat("RAW", sound_format.subtype, sound_format.rate), losses)
        samples.seek(0)
        file.seek(sound_format.samples_at)
        shutil.copyfileobj(samples, file)
