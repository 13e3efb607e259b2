"""Reads when a sound was recorded, from GUANO, AudioMoth's comment, a HARP's header or Broadcast WAV."""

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
_TELLING_BYTES = 1 << 16  # Of its samples, which tell a file from another of the same name, comment and size.
_SILENCES = ByteCache[Array](1 << 24)  # Each unit of a long file opens it again.
# The chunk `harp`, as Triton reads it: a version and the number of stretches; then for each its start to the
# millisecond, and the byte at which it lies. Version 2 adds a number for each channel to both.
_HARP_HEAD, _HARP_STRETCH = struct.Struct("<B35xH18x"), struct.Struct("<6BHI20x")
# The chunk `bext`, by EBU Tech 3285: the date, the time, and the samples since midnight.
_BEXT = struct.Struct("<320x10s8sQ")


class SoundHeader(NamedTuple):
    """What a sound file says beside its samples."""

    name: str
    chunks: Mapping[bytes, bytes]  # The content of some chunks of a WAV file, which is empty if there is none.
    comment: str
    rate: float
    channels: int
    data: range  # The bytes of a WAV file's samples.
    frames: int


def _markers(file: IO[bytes], data: range) -> Iterator[tuple[int, int]]:
    """Yield the sample at which each of an AudioMoth's markers ends, and the samples that were left out there."""
    for start in range(data.start, data.stop, _SCANNED_AT_ONCE):
        stopping.check()
        file.seek(start)
        content = file.read(min(_SCANNED_AT_ONCE + _BLOCK_BYTES - 1, data.stop - start))
        at = _COUNT_BYTES
        while (at := content.find(bytes(_BLOCK_BYTES - _COUNT_BYTES), at)) >= 0:
            first = at + at % 2 - _COUNT_BYTES  # The last bit's second byte may be 0 too.
            if marker := _MARKER.match(content, first):
                blocks = sum(1 << bit for bit, sign in enumerate(np.frombuffer(marker[0], "<i2").tolist()) if sign > 0)
                yield (start + first + _BLOCK_BYTES - data.start) // 2, max(0, blocks - 1) * _BLOCK_BYTES // 2
            at += _BLOCK_BYTES - _COUNT_BYTES


def _audiomoths_jumps(file: IO[bytes], header: SoundHeader) -> list[tuple[float, float]]:
    """Return where a triggered recording goes on. Only a file whose comment or name tells of a trigger is scanned."""
    if not (_IS_TRIGGERED.search(header.comment) or header.name.upper().endswith("T.WAV")):
        return []
    position = file.tell()
    file.seek(header.data.start)
    key = (header.name, header.comment, header.data, hash(file.read(_TELLING_BYTES)))
    markers = _SILENCES.get(key, lambda: np.reshape(list(_markers(file, header.data)), (-1, 2)))
    file.seek(position)
    return list(
        zip(markers[:, 0].tolist(), ((markers[:, 0] + markers[:, 1].cumsum()) / header.rate).tolist(), strict=True)
    )


def _by_guano(header: SoundHeader) -> datetime | None:
    stamp = re.search(rb"^\s*Timestamp\s*:[ \t]*([^\r\n\x00]*[^\s\x00])", header.chunks[b"guan"], re.M)
    if not stamp:
        return None
    # Wildlife Acoustics' recorders write an offset such as -5:00.
    return datetime.fromisoformat(re.sub(r"([-+])(\d:\d\d)$", r"\g<1>0\2", stamp[1].decode("ascii")))


def _by_audiomoth(header: SoundHeader) -> datetime | None:
    if not (stated := _AUDIOMOTH.search(header.comment)):
        return None
    offset = timedelta(hours=int(stated[3] or 0), minutes=int(stated[4] or 0))
    zone = timezone(-offset if stated[2] == "-" else offset)
    return datetime.strptime(stated[1], "%H:%M:%S %d/%m/%Y").replace(tzinfo=zone)


def _by_broadcast_wav(header: SoundHeader) -> datetime | None:
    if len(chunk := header.chunks[b"bext"]) < _BEXT.size:
        return None
    date, time, since_midnight = _BEXT.unpack_from(chunk)
    if not re.search(rb"[1-9]", date):
        return None
    day, start = (datetime(*map(int, re.findall(rb"\d+", text))) for text in (date, date + b" " + time))  # type: ignore[arg-type]
    # The count of samples is finer, but it may be a timecode that has nothing to do with the day.
    counted = since_midnight / header.rate
    return day + timedelta(seconds=counted) if abs(counted - (start - day).total_seconds()) < 1 else start


def _by_harp(header: SoundHeader) -> Clock:
    chunk = header.chunks[b"harp"]
    version, count = _HARP_HEAD.unpack_from(chunk)
    more = 4 * header.channels if version == 2 else 0
    stretches = []
    for number in range(count):
        offset = _HARP_HEAD.size + more + number * (_HARP_STRETCH.size + more)
        year, *others, milliseconds, place = _HARP_STRETCH.unpack_from(chunk, offset)
        start = datetime(2000 + year, *others).replace(tzinfo=UTC) + timedelta(milliseconds=milliseconds)
        stretches.append(((place - header.data.start) * header.frames // len(header.data), start))
    (_, first), *later = stretches
    if any(sample <= 0 for sample, _ in later) or later != sorted(later, key=lambda stretch: stretch[0]):
        raise ValueError("its stretches are out of sequence")
    return Clock.starting(first, [(sample, (start - first).total_seconds()) for sample, start in later])


def clock_of(file: IO[bytes], header: SoundHeader) -> tuple[Clock | None, list[str]]:
    """Return the clock of a sound, if it tells any time or pause; and a note where that cannot be read."""
    jumps = _audiomoths_jumps(file, header)
    try:
        if header.chunks[b"harp"]:
            return _by_harp(header), []
        start = _by_guano(header) or _by_audiomoth(header) or _by_broadcast_wav(header)
    except (ValueError, TypeError, OverflowError, ZeroDivisionError, struct.error) as error:
        return Clock(jumps=jumps), [f"The date in its metadata cannot be read ({error}), so clock_time is empty."]
    if start:
        return Clock.starting(start, jumps), []
    return Clock(jumps=jumps) if jumps else None, []
