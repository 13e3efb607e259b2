"""Read when a sound was recorded, from GUANO, an AudioMoth's comment, a HARP's header or Broadcast WAV."""

import re
import struct
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta, timezone
from typing import IO, NamedTuple

import numpy as np

from frft_dask.common import stopping
from frft_dask.common.caching import ByteCache
from frft_dask.common.clocks import Clock
from frft_dask.common.dtypes import Array

_AUDIOMOTH = re.compile(r"Recorded at (\d\d:\d\d:\d\d \d\d/\d\d/\d{4}) \(UTC(?:([-+])(\d+)(?:: ?(\d+))?)?\)")
_IS_TRIGGERED = re.compile("threshold|trigger", re.I)
# For the silence that it leaves out, an AudioMoth writes one block of 256 samples. The first 32 are the bits, as +1 and
# -1, of the number of blocks that it stands for, and the others are 0.
_BLOCK_BYTES, _COUNT_BYTES = 512, 64
_MARKER = re.compile(rb"(?:\x01\x00|\xff\xff){32}(?=\x00{448})")
_SCANNED_AT_ONCE = 1 << 24
# This many bytes of samples are hashed, to tell a file from another with the same name, comment and size.
_HASHED_BYTES = 1 << 16
# The markers are cached, since each unit of a long file opens it again.
_SILENCES = ByteCache[Array](1 << 24)
# As Triton reads it, the chunk `harp` has a version and the number of stretches. Then each stretch has its start time
# to the millisecond, and the byte at which it lies. Version 2 adds a number for each channel to both structures.
_HARP_HEAD = struct.Struct("<B35xH18x")
_HARP_STRETCH = struct.Struct("<6BHI20x")
# By EBU Tech 3285, the chunk `bext` has the date, the time, and the number of samples since midnight.
_BEXT = struct.Struct("<320x10s8sQ")


class SoundHeader(NamedTuple):
    """A sound header holds what a sound file states besides its samples."""

    name: str
    chunks: Mapping[bytes, bytes]  # This has the content of some WAV chunks. A missing chunk's content is empty.
    comment: str
    rate: float
    channels: int
    data: range  # A WAV file's samples lie in these bytes.
    frames: int


def _markers(file: IO[bytes], data: range) -> Iterator[tuple[int, int]]:
    """Yield the sample at which each of an AudioMoth's markers ends, and the samples that were left out there."""
    for start in range(data.start, data.stop, _SCANNED_AT_ONCE):
        stopping.check()
        file.seek(start)
        content = file.read(min(_SCANNED_AT_ONCE + _BLOCK_BYTES - 1, data.stop - start))
        zeros_start = _COUNT_BYTES
        while (zeros_start := content.find(bytes(_BLOCK_BYTES - _COUNT_BYTES), zeros_start)) >= 0:
            marker_start = zeros_start + zeros_start % 2 - _COUNT_BYTES  # The last bit's second byte may be 0 too.
            if marker := _MARKER.match(content, marker_start):
                blocks = sum(1 << bit for bit, sign in enumerate(np.frombuffer(marker[0], "<i2").tolist()) if sign > 0)
                end_sample = (start + marker_start + _BLOCK_BYTES - data.start) // 2
                omitted_samples = max(0, blocks - 1) * _BLOCK_BYTES // 2
                yield end_sample, omitted_samples
            zeros_start += _BLOCK_BYTES - _COUNT_BYTES


def _audiomoth_jumps(file: IO[bytes], header: SoundHeader) -> list[tuple[float, float]]:
    """Return the sample and the time in seconds at which a triggered AudioMoth recording resumes after each silence.

    A file is scanned only if its comment or its name mentions a trigger.
    """
    if not (_IS_TRIGGERED.search(header.comment) or header.name.upper().endswith("T.WAV")):
        return []
    position = file.tell()
    file.seek(header.data.start)
    key = (header.name, header.comment, header.data, hash(file.read(_HASHED_BYTES)))
    markers = _SILENCES.get(key, lambda: np.reshape(list(_markers(file, header.data)), (-1, 2)))
    file.seek(position)
    end_samples, omitted_samples = markers.T
    seconds = (end_samples + omitted_samples.cumsum()) / header.rate
    return list(zip(end_samples.tolist(), seconds.tolist(), strict=True))


def _guano_start(header: SoundHeader) -> datetime | None:
    stamp = re.search(rb"^\s*Timestamp\s*:[ \t]*([^\r\n\x00]*[^\s\x00])", header.chunks[b"guan"], re.M)
    if not stamp:
        return None
    # Wildlife Acoustics' recorders write an offset such as -5:00.
    return datetime.fromisoformat(re.sub(r"([-+])(\d:\d\d)$", r"\g<1>0\2", stamp[1].decode("ascii")))


def _audiomoth_start(header: SoundHeader) -> datetime | None:
    if not (match := _AUDIOMOTH.search(header.comment)):
        return None
    stamp, sign, hours, minutes = match.groups()
    offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
    zone = timezone(-offset if sign == "-" else offset)
    return datetime.strptime(stamp, "%H:%M:%S %d/%m/%Y").replace(tzinfo=zone)


def _datetime_from_digits(text: bytes) -> datetime:
    return datetime(*map(int, re.findall(rb"\d+", text)))  # type: ignore[arg-type]


def _broadcast_wav_start(header: SoundHeader) -> datetime | None:
    chunk = header.chunks[b"bext"]
    if len(chunk) < _BEXT.size:
        return None
    date, time, since_midnight = _BEXT.unpack_from(chunk)
    if not re.search(rb"[1-9]", date):
        return None
    day = _datetime_from_digits(date)
    start = _datetime_from_digits(date + b" " + time)
    # The count of samples is finer, but it may be a timecode that has nothing to do with the day.
    counted_seconds = since_midnight / header.rate
    return (
        day + timedelta(seconds=counted_seconds) if abs(counted_seconds - (start - day).total_seconds()) < 1 else start
    )


def _harp_clock(header: SoundHeader) -> Clock:
    chunk = header.chunks[b"harp"]
    version, count = _HARP_HEAD.unpack_from(chunk)
    channel_bytes = 4 * header.channels if version == 2 else 0
    stretches = []
    for number in range(count):
        offset = _HARP_HEAD.size + channel_bytes + number * (_HARP_STRETCH.size + channel_bytes)
        year, *month_to_second, milliseconds, first_byte = _HARP_STRETCH.unpack_from(chunk, offset)
        start = datetime(2000 + year, *month_to_second).replace(tzinfo=UTC) + timedelta(milliseconds=milliseconds)
        first_sample = (first_byte - header.data.start) * header.frames // len(header.data)
        stretches.append((first_sample, start))
    (_, first_start), *later = stretches
    if any(sample <= 0 for sample, _ in later) or later != sorted(later, key=lambda stretch: stretch[0]):
        raise ValueError("its stretches are out of order")
    return Clock.starting(first_start, [(sample, (start - first_start).total_seconds()) for sample, start in later])


def clock_of(file: IO[bytes], header: SoundHeader) -> tuple[Clock | None, list[str]]:
    """Return the sound's clock, or None if it states no time or pause; and a note if its date is unreadable."""
    jumps = _audiomoth_jumps(file, header)
    try:
        if header.chunks[b"harp"]:
            return _harp_clock(header), []
        start = _guano_start(header) or _audiomoth_start(header) or _broadcast_wav_start(header)
    except (ValueError, TypeError, OverflowError, ZeroDivisionError, struct.error) as error:
        return Clock(jumps=jumps), [f"The date in its metadata cannot be read ({error}), so clock_time is empty."]
    if start:
        return Clock.starting(start, jumps), []
    if jumps:
        return Clock(jumps=jumps), []
    return None, []
