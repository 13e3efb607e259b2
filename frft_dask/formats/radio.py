"""Read and write SigMF captures and raw I/Q. As in SigMF's own library, integers are scaled to the range -1 to 1."""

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
from frft_dask.formats.recording import ReaderOptions, Recording, choose_array, import_optional
from frft_dask.formats.unsupported import oscilloscope_advice
from frft_dask.formats.writing import Losses, channel_count, sample_blocks

_TYPE = re.compile(r"([cr])(f32|f64|[ius](?:8|16|32))(?:_([lb])e)?")
_NUMPY_NAMES = {"complex64": "cf32", "complex128": "cf64", "float32": "rf32", "float64": "rf64"}
# GNU Radio, rtl_sdr and the tools around them name their files with these suffixes.
TYPE_BY_SUFFIX = {
    **dict.fromkeys((".cfile", ".cf32", ".fc32"), "cf32_le"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), "ci16_le"),
    **dict.fromkeys((".cs8", ".ci8"), "ci8"),
    ".cf64": "cf64_le",
    ".cu8": "cu8",
}
_HASHED_AT_ONCE = 1 << 22
# These keys describe the original data file, so the metadata of a new one leaves them out.
_LAYOUT_KEYS = ("core:dataset", "core:header_bytes", "core:trailing_bytes")


def _parse_sample_type(type_name: str) -> tuple[DType, int]:
    """Return the NumPy type of the stored numbers for a name such as `ci16_le`, and how many of them make a sample."""
    if not (match := _TYPE.fullmatch(_NUMPY_NAMES.get(type_name.lower(), type_name.lower()))):
        raise InputError(
            f"'{type_name}' is not a sample type. "
            "Give c (complex) or r (real), then f32, f64, i8, i16, i32, u8, u16 or "
            "u32, then _le or _be: for example ci16_le, cf32_le or cu8."
        )
    real_or_complex, number_type, endian = match.groups()
    byte_order = ">" if endian == "b" else "<"
    kind = number_type[0].replace("s", "i")
    bits = int(number_type[1:])
    parts = 2 if real_or_complex == "c" else 1
    return np.dtype(f"{byte_order}{kind}{bits // 8}"), parts


def _open_samples(
    path: Path, type_name: str, stack: ExitStack, channels: int = 1, offset: int = 0, size: int | None = None
) -> Recording:
    stored, parts = _parse_sample_type(type_name)
    stride = stored.itemsize * parts * channels
    if size is None:
        size = path.stat().st_size - offset
    count, extra = divmod(size, stride)
    if extra:
        raise InputError(
            f"Its size is not a whole number of {type_name} samples. Check the type, or whether it was cut off."
        )
    dtype = complex_dtype(stored) if parts == 2 else real_dtype(stored)
    file = stack.enter_context(path.open("rb"))

    def read_box(region: Box) -> Array:
        file.seek(offset + region[0].start * stride)
        byte_count = (region[0].stop - region[0].start) * stride
        values = np.frombuffer(file.read(byte_count), stored).astype(real_dtype(stored))
        if stored.kind != "f":
            midpoint = 1 if stored.kind == "u" else 0
            values = values / 2 ** (8 * stored.itemsize - 1) - midpoint
        return values.view(dtype).reshape(-1, *shape[1:])[(slice(None), *region[1:])]

    shape = (count, channels) if channels > 1 else (count,)
    return Recording(shape, dtype, read_box, (0,), {1: "channel"}, seekable=True)


def read_raw(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a file of samples without a header as a recording. `--dtype` or the suffix gives their type."""
    type_name = options.dtype or TYPE_BY_SUFFIX.get(path.suffix.lower())
    if type_name is None:
        raise InputError(
            "A raw file does not say what its samples are. If it holds nothing but samples, state their type with "
            "--dtype, such as cf32_le, ci16_le or cu8. If an instrument wrote it with a header, export it as CSV."
        )
    recording = _open_samples(path, type_name, stack)
    recording.encoding = type_name
    if options.dtype and (advice := oscilloscope_advice(path)):
        recording.notes.append(advice)
    if not options.dtype:
        recording.notes.append(
            f"Its samples are read as {type_name}, going by the file extension. Use --dtype for another type."
        )
    return recording


def _check_digest(path: Path, offset: int, size: int, expected: str) -> None:
    digest = hashlib.sha512()
    with path.open("rb") as file:
        file.seek(offset)
        for start in range(0, size, _HASHED_AT_ONCE):
            digest.update(file.read(min(_HASHED_AT_ONCE, size - start)))
    if digest.hexdigest() != expected.lower():
        raise InputError("Its samples do not match the checksum in its metadata. Restore the recording.")


def _locate_in_archive(path: Path, wanted: str | None) -> tuple[dict[str, Any], int, int]:
    """Return the metadata of one recording in a SigMF archive, and the offset and size of its data in bytes.

    SigMF's own library is not used, since it mixes up the recordings of one archive.
    """
    with tarfile.open(path, "r:") as archive:
        members = {entry.name: entry for entry in archive if entry.isfile()}
        stems = {Path(name).stem: name.removesuffix("-meta") for name in members if name.endswith(".sigmf-meta")}
        stem = stems[choose_array(list(stems), wanted, "recording")]
        data = members[f"{stem}-data"]
        return json.load(archive.extractfile(f"{stem}-meta")), data.offset_data, data.size  # type: ignore[arg-type]


def _lost_sample_notes(captures: list[dict[str, Any]]) -> list[str]:
    """Return a note if the radio dropped samples, which shows as its stream's index running ahead of the file's.

    For a capture without `core:global_index`, the two indices are equal.
    """
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    leads = [capture.get("core:global_index", start) - start for capture, start in zip(captures, starts, strict=True)]
    gaps = [
        (start, now - before) for start, (before, now) in zip(starts[1:], pairwise(leads), strict=True) if now > before
    ]
    if not gaps:
        return []
    lost = sum(size for _, size in gaps)
    first_gap, _ = gaps[0]
    return [
        f"The radio lost {counted(lost, 'sample')}, in {counted(len(gaps), 'gap')} from "
        f"sample {first_gap:,} on. The rest is joined up, so later times are too early, and a chirp across a gap is "
        "broken."
    ]


def _clock_attrs(captures: list[dict[str, Any]], rate: float) -> dict[str, Any]:
    """Return the attributes that tell the time of each capture: by its own date, or else by the samples before it."""
    start = None
    elapsed = 0.0  # Seconds since the file's first sample.
    jumps: list[tuple[int, float]] = []
    last_index: Any = 0
    for capture in captures:
        sample = capture.get("core:sample_start", 0)
        last_sample = jumps[-1][0] if jumps else 0
        index: Any = capture.get("core:global_index", last_index + sample - last_sample)
        elapsed += (index - last_index if jumps else sample) / rate
        if "core:datetime" in capture:
            date = datetime.fromisoformat(capture["core:datetime"])
            date = date if date.tzinfo else date.replace(tzinfo=UTC)  # SigMF allows no other zone.
            start = start or date - timedelta(seconds=elapsed)
            elapsed = (date - start).total_seconds()
        jumps.append((sample, elapsed))
        last_index = index
    if start:
        return Clock.starting(start, jumps[1:]).as_attrs()
    has_gaps = any(not math.isclose(sample / rate, elapsed) for sample, elapsed in jumps)
    return Clock(jumps=jumps[1:]).as_attrs() if has_gaps else {}


def read_sigmf(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a SigMF archive, or a pair of metadata and data files, as a recording."""
    parts: tuple[Path, ...] = ()
    if path.suffix == ".sigmf":
        metadata, offset, size = _locate_in_archive(path, options.variable)
    else:
        metadata = json.loads(path.with_suffix(".sigmf-meta").read_bytes())
        with warnings.catch_warnings(action="ignore"):
            data = import_optional("sigmf").sigmffile.get_dataset_filename_from_metadata(path, metadata)
        if data is None:
            raise InputError("Its .sigmf-data file is missing. Put it beside the .sigmf-meta file.")
        path = Path(data)
        offset, size = 0, path.stat().st_size
        parts = (path,)
    field = metadata["global"].get
    first, *later = metadata.get("captures") or [{}]
    if any(capture.get("core:header_bytes") for capture in later):
        raise InputError("It has headers between its captures. Convert it to a conforming SigMF dataset.")
    header, trailer = first.get("core:header_bytes", 0), field("core:trailing_bytes", 0)
    channels = field("core:num_channels") or 1
    recording = _open_samples(path, field("core:datatype"), stack, channels, offset + header, size - header - trailer)
    recording.encoding, recording.parts = metadata, parts
    if digest := field("core:sha512"):
        recording.check = partial(_check_digest, path, offset, size, digest)
    stated = {"sample_rate": field("core:sample_rate"), "center_frequency": first.get("core:frequency")}
    centre = stated["center_frequency"]
    retuned = next((capture for capture in later if capture.get("core:frequency", centre) != centre), None)
    if retuned:
        recording.notes.append(
            f"It was retuned to {retuned['core:frequency']:.10g} Hz at sample {retuned.get('core:sample_start')}, "
            "so it has no single centre frequency. Frequencies are relative to each capture's."
        )
        del stated["center_frequency"]
    recording.notes += _lost_sample_notes([first, *later])
    recording.attrs = {key: value for key, value in stated.items() if value}
    if rate := options.sample_rate or stated["sample_rate"]:
        try:
            recording.attrs |= _clock_attrs([first, *later], rate)
        except (ValueError, TypeError) as error:
            recording.attrs |= Clock().as_attrs()
            recording.notes.append(f"The date of a capture cannot be read ({error}), so clock_time is empty.")
    return recording


def _encoded_blocks(recording: Recording, type_name: str, losses: Losses) -> Iterator[bytes]:
    stored, _ = _parse_sample_type(type_name)
    for block in sample_blocks(recording):
        if block.dtype.kind == "c":
            block = block.view(block.real.dtype)
        if stored.kind != "f":
            midpoint = 1 if stored.kind == "u" else 0
            block = (block.astype(float) + midpoint) * 2.0 ** (8 * stored.itemsize - 1)
        yield losses.cast(block, stored).tobytes()


def write_raw(recording: Recording, path: Path, type_name: str, losses: Losses) -> str:
    """Write the samples without a header, in a type such as `ci16_le`. Return the SHA-512 of the bytes written."""
    digest = hashlib.sha512()
    with path.open("wb") as file:
        for content in _encoded_blocks(recording, type_name, losses):
            file.write(content)
            digest.update(content)
    return digest.hexdigest()


def new_metadata(recording: Recording) -> dict[str, Any]:
    """Return SigMF metadata that describes the recording as little-endian floats."""
    type_name = f"{'c' if recording.dtype.kind == 'c' else 'r'}f{8 * real_dtype(recording.dtype).itemsize}_le"
    fields = {"core:datatype": type_name, "core:version": "1.2.0", "core:num_channels": channel_count(recording)}
    if rate := recording.attrs.get("sample_rate"):
        fields["core:sample_rate"] = rate
    capture = {"core:sample_start": 0}
    if centre := recording.attrs.get("center_frequency"):
        capture["core:frequency"] = centre
    return {"global": fields, "captures": [capture], "annotations": []}


def _without_layout_keys(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key not in _LAYOUT_KEYS}


def write_sigmf(recording: Recording, data: Path, metadata: dict[str, Any], losses: Losses) -> bytes:
    """Write the samples to `data`, in the type that `metadata` states.

    Return the content of the updated metadata file.
    """
    fields = _without_layout_keys(metadata["global"])
    captures = [_without_layout_keys(capture) for capture in metadata.get("captures", [])]
    fields["core:sha512"] = write_raw(recording, data, fields["core:datatype"], losses)
    return json.dumps(metadata | {"global": fields, "captures": captures}, indent=2).encode()


def write_archive(recording: Recording, path: Path, name: str, metadata: dict[str, Any], losses: Losses) -> None:
    """Write a .sigmf archive that holds the recording under `name`."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, tarfile.open(path, "w") as archive:
        data, meta = (Path(folder, f"{name}.sigmf-{part}") for part in ("data", "meta"))
        meta.write_bytes(write_sigmf(recording, data, metadata, losses))
        for file in (meta, data):
            archive.add(file, f"{name}/{file.name}")
