"""SigMF captures and raw I/Q. As in SigMF's own library, integers are scaled to the range -1 to 1."""

import hashlib
import json
import math
import re
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from frft_dask.common.boxes import Box
from frft_dask.common.clocks import Clock
from frft_dask.common.dtypes import Array, DType, complex_dtype, real_dtype
from frft_dask.common.errors import InputError, counted
from frft_dask.formats.recording import Recording, Stated, library, pick
from frft_dask.formats.unsupported import oscilloscope_advice
from frft_dask.formats.writing import Losses, channel_count, sample_blocks

_TYPE = re.compile(r"([cr])(f32|f64|[ius](?:8|16|32))(?:_([lb])e)?")
_NUMPY_NAMES = {"complex64": "cf32", "complex128": "cf64", "float32": "rf32", "float64": "rf64"}
# As GNU Radio, rtl_sdr and the tools around them name their files.
TYPE_BY_SUFFIX = {
    **dict.fromkeys((".cfile", ".cf32", ".fc32"), "cf32_le"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), "ci16_le"),
    **dict.fromkeys((".cs8", ".ci8"), "ci8"),
    ".cf64": "cf64_le",
    ".cu8": "cu8",
}
_HASHED_AT_ONCE = 1 << 22
_OF_THE_OLD_DATA = ("core:dataset", "core:header_bytes", "core:trailing_bytes")


def _stored_as(name: str) -> tuple[DType, int]:
    """The type of a sample's parts, and their number."""
    if not (match := _TYPE.fullmatch(_NUMPY_NAMES.get(name.lower(), name.lower()))):
        raise InputError(
            f"'{name}' is no sample type. Give c (complex) or r (real), then f32, f64, i8, i16, i32, u8, u16 or "
            "u32, then _le or _be: for example ci16_le, cf32_le or cu8."
        )
    bits, parts = int(match[2][1:]), 2 if match[1] == "c" else 1
    stored = np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0].replace('s', 'i')}{bits // 8}")
    return stored, parts


def _samples(
    path: Path, name: str, stack: ExitStack, channels: int = 1, offset: int = 0, size: int | None = None
) -> Recording:
    stored, parts = _stored_as(name)
    stride = stored.itemsize * parts * channels
    count, extra = divmod(path.stat().st_size - offset if size is None else size, stride)
    if extra:
        raise InputError(
            f"Its size is not a whole number of {name} samples. Check the type, or whether it was cut off."
        )
    dtype, file = (complex_dtype if parts == 2 else real_dtype)(stored), stack.enter_context(path.open("rb"))

    def part(region: Box) -> Array:
        file.seek(offset + region[0].start * stride)
        values = np.frombuffer(file.read((region[0].stop - region[0].start) * stride), stored).astype(
            real_dtype(stored)
        )
        if stored.kind != "f":
            values = values / 2 ** (8 * stored.itemsize - 1) - (stored.kind == "u")
        return values.view(dtype).reshape(-1, *shape[1:])[(slice(None), *region[1:])]

    shape = (count, channels) if channels > 1 else (count,)
    return Recording(shape, dtype, part, (0,), {1: "channel"}, seekable=True)


def read_raw(path: Path, options: Stated, stack: ExitStack) -> Recording:
    if (name := options.dtype or TYPE_BY_SUFFIX.get(path.suffix.lower())) is None:
        raise InputError(
            "A raw file does not say what its samples are. If it holds nothing but samples, state their type with "
            "--dtype, such as cf32_le, ci16_le or cu8. If an instrument wrote it with a header, export it as CSV."
        )
    found = _samples(path, name, stack)
    found.encoding = name
    if options.dtype and (advice := oscilloscope_advice(path)):
        found.notes.append(advice)
    if not options.dtype:
        found.notes.append(f"Its samples are taken for {name}, as its ending says. --dtype states another type.")
    return found


def _check_digest(path: Path, offset: int, size: int, expected: str) -> None:
    digest = hashlib.sha512()
    with path.open("rb") as file:
        file.seek(offset)
        for start in range(0, size, _HASHED_AT_ONCE):
            digest.update(file.read(min(_HASHED_AT_ONCE, size - start)))
    if digest.hexdigest() != expected.lower():
        raise InputError("Its samples do not match the checksum in its metadata. Restore the recording.")


def _in_an_archive(path: Path, wanted: str | None) -> tuple[dict[str, Any], int, int]:
    """A recording's metadata, and where its data lies. SigMF's library mixes up the recordings of one archive."""
    with tarfile.open(path, "r:") as archive:
        members = {each.name: each for each in archive if each.isfile()}
        stems = {Path(name).stem: name.removesuffix("-meta") for name in members if name.endswith(".sigmf-meta")}
        stem = stems[pick(list(stems), wanted, "recording")]
        data = members[f"{stem}-data"]
        return json.load(archive.extractfile(f"{stem}-meta")), data.offset_data, data.size  # type: ignore[arg-type]


def _lost_samples(captures: list[dict[str, Any]]) -> list[str]:
    """A note where the index in the radio's stream has run ahead of that in the file. By default they run alike."""
    starts = [each.get("core:sample_start", 0) for each in captures]
    leads = [each.get("core:global_index", start) - start for each, start in zip(captures, starts, strict=True)]
    gaps = [
        (start, now - before) for start, (before, now) in zip(starts[1:], pairwise(leads), strict=True) if now > before
    ]
    if not gaps:
        return []
    return [
        f"The radio lost {counted(sum(size for _, size in gaps), 'sample')}, in {counted(len(gaps), 'gap')} from "
        f"sample {gaps[0][0]:,} on. The rest is joined up, so later times are too early, and a chirp across a gap is "
        "broken."
    ]


def _clock(captures: list[dict[str, Any]], rate: float) -> dict[str, Any]:
    """Return the attributes that tell the time of each capture: by its own date, or else by the samples before it."""
    start, passed, jumps = None, 0.0, list[tuple[int, float]]()
    last_index: Any = 0
    for capture in captures:
        sample = capture.get("core:sample_start", 0)
        index: Any = capture.get("core:global_index", last_index + sample - (jumps[-1][0] if jumps else 0))
        passed += (index - last_index if jumps else sample) / rate
        if "core:datetime" in capture:
            date = datetime.fromisoformat(capture["core:datetime"])
            date = date if date.tzinfo else date.replace(tzinfo=UTC)  # SigMF allows no other zone.
            start = start or date - timedelta(seconds=passed)
            passed = (date - start).total_seconds()
        jumps.append((sample, passed))
        last_index = index
    if start:
        return Clock.starting(start, jumps[1:]).as_attrs()
    has_gaps = any(not math.isclose(sample / rate, passed) for sample, passed in jumps)
    return Clock(jumps=jumps[1:]).as_attrs() if has_gaps else {}


def read_sigmf(path: Path, options: Stated, stack: ExitStack) -> Recording:
    parts: tuple[Path, ...] = ()
    if path.suffix == ".sigmf":
        metadata, offset, size = _in_an_archive(path, options.variable)
    else:
        metadata = json.loads(path.with_suffix(".sigmf-meta").read_bytes())
        with warnings.catch_warnings(action="ignore"):
            data = library("sigmf").sigmffile.get_dataset_filename_from_metadata(path, metadata)
        if data is None:
            raise InputError("Its .sigmf-data file is missing. Put it beside the .sigmf-meta file.")
        path, offset, size = Path(data), 0, Path(data).stat().st_size
        parts = (path,)
    field, (first, *later) = metadata["global"].get, metadata.get("captures") or [{}]
    if any(each.get("core:header_bytes") for each in later):
        raise InputError("It has headers between its captures. Convert it to a conforming SigMF dataset.")
    header, trailer = first.get("core:header_bytes", 0), field("core:trailing_bytes", 0)
    channels = field("core:num_channels") or 1
    found = _samples(path, field("core:datatype"), stack, channels, offset + header, size - header - trailer)
    found.encoding, found.parts = metadata, parts
    if digest := field("core:sha512"):
        found.check = partial(_check_digest, path, offset, size, digest)
    stated = {"sample_rate": field("core:sample_rate"), "center_frequency": first.get("core:frequency")}
    centre = stated["center_frequency"]
    if retuned := next((each for each in later if each.get("core:frequency", centre) != centre), None):
        found.notes.append(
            f"It was retuned to {retuned['core:frequency']:.10g} Hz at sample {retuned.get('core:sample_start')}, "
            "so it has no one centre frequency. Frequencies count from that of each capture."
        )
        del stated["center_frequency"]
    found.notes += _lost_samples([first, *later])
    found.attrs = {key: value for key, value in stated.items() if value}
    if rate := options.sample_rate or stated["sample_rate"]:
        try:
            found.attrs |= _clock([first, *later], rate)
        except (ValueError, TypeError) as error:
            found.attrs |= Clock().as_attrs()
            found.notes.append(f"The date of a capture cannot be read ({error}), so clock_time is empty.")
    return found


def _encoded(found: Recording, name: str, losses: Losses) -> Iterator[bytes]:
    stored = _stored_as(name)[0]
    for block in sample_blocks(found):
        if block.dtype.kind == "c":
            block = block.view(block.real.dtype)
        if stored.kind != "f":
            block = (block.astype(float) + (stored.kind == "u")) * 2.0 ** (8 * stored.itemsize - 1)
        yield losses.cast(block, stored).tobytes()


def write_raw(found: Recording, path: Path, name: str, losses: Losses) -> str:
    """Returns the SHA-512 of what it wrote."""
    digest = hashlib.sha512()
    with path.open("wb") as file:
        for content in _encoded(found, name, losses):
            file.write(content)
            digest.update(content)
    return digest.hexdigest()


def new_metadata(found: Recording) -> dict[str, Any]:
    name = f"{'c' if found.dtype.kind == 'c' else 'r'}f{8 * real_dtype(found.dtype).itemsize}_le"
    fields = {"core:datatype": name, "core:version": "1.2.0", "core:num_channels": channel_count(found)}
    fields |= {"core:sample_rate": rate} if (rate := found.attrs.get("sample_rate")) else {}
    centre = {"core:frequency": centre} if (centre := found.attrs.get("center_frequency")) else {}
    return {"global": fields, "captures": [{"core:sample_start": 0, **centre}], "annotations": []}


def write_sigmf(found: Recording, data: Path, metadata: dict[str, Any], losses: Losses) -> bytes:
    """Writes the samples as `metadata` says. Returns the metadata's file, brought up to date."""
    fields = {key: value for key, value in metadata["global"].items() if key not in _OF_THE_OLD_DATA}
    captures = [
        {key: each[key] for key in each if key not in _OF_THE_OLD_DATA} for each in metadata.get("captures", [])
    ]
    fields["core:sha512"] = write_raw(found, data, fields["core:datatype"], losses)
    return json.dumps(metadata | {"global": fields, "captures": captures}, indent=2).encode()


def write_archive(found: Recording, path: Path, name: str, metadata: dict[str, Any], losses: Losses) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, tarfile.open(path, "w") as archive:
        data, meta = (Path(folder, f"{name}.sigmf-{part}") for part in ("data", "meta"))
        meta.write_bytes(write_sigmf(found, data, metadata, losses))
        for each in (meta, data):
            archive.add(each, f"{name}/{each.name}")
