"""The schema of a workflow."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, create_model, model_validator

from frft_dask.common.clocks import checked_time_format
from frft_dask.common.quantities import seconds_of
from frft_dask.storage.zarr_writing import CODECS
from frft_dask.workflow.dataflow.framing import WINDOWS
from frft_dask.workflow.language.validation import AnyCase, AxisName, Count, Location, Model, Positive, Whole, by_form
from frft_dask.workflow.steps import registry
from frft_dask.workflow.steps.arithmetic import Divide, Multiply, Subtract
from frft_dask.workflow.steps.best_order import FindBestOrder
from frft_dask.workflow.steps.chirps import FindChirps, RemoveChirps
from frft_dask.workflow.steps.compression import Compress, Whiten
from frft_dask.workflow.steps.filter import Filter
from frft_dask.workflow.steps.optics import Autofocus, Lct, Propagate
from frft_dask.workflow.steps.reduce import Reduce
from frft_dask.workflow.steps.retrieve_phase import RetrievePhase
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.small_steps import Crop, Exp, Highpass, Log
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.sweep import Sweep
from frft_dask.workflow.steps.tables import SpacingOption, given_steps
from frft_dask.workflow.steps.transform import Transform

MAX_STEPS = 100

ChunkSizes = Annotated[
    Annotated[list[Whole], Tag("<list>")] | Annotated[dict[str, Whole], Tag("<mapping>")],
    Discriminator(
        by_form, custom_error_type="shape", custom_error_message="Give a list of sizes, or sizes by dimension name"
    ),
]
_SYNONYMS = {"none": "boxcar", "rect": "boxcar", "rectangular": "boxcar", "hanning": "hann", None: "boxcar"}
_Window = BeforeValidator(lambda value: _SYNONYMS.get(value, value) if isinstance(value, str | None) else value)
_NoCodec = BeforeValidator(lambda value: "none" if value is None or value is False else value)


def _duration(text: str) -> str:
    if seconds_of(text) is None:
        raise ValueError(f"'{text}' is neither a number of samples nor a time. Write it like 1024, 5ms or 0.5 s.")
    return text


def _length_form(value: Any) -> str:
    return "<time>" if isinstance(value, str) and re.search("[^-+.,\\de\\s]", value) else "<one>"


Length = Annotated[
    Annotated[Count, Tag("<one>")] | Annotated[str, AfterValidator(_duration), Tag("<time>")],
    Discriminator(_length_form),
]
Pick = Annotated[
    Annotated[Whole, Tag("<one>")] | Annotated[tuple[Whole | None, Whole | None], Tag("<list>")],
    Discriminator(by_form, custom_error_type="pick", custom_error_message="Give one index, or [start, stop]"),
]
FILE_OPTIONS = ("variable", "dtype", "delimiter", "decimal", "iq", "time_format")
_DELIMITERS = {"tab": "\t", "space": " "}


class Frames(Model):
    """Cuts a long recording into frames. The last is padded with zeros."""

    length: Length
    """In samples, or a time such as 5ms, which follows the sample rate."""
    hop: Length | None = None
    """From one frame's start to the next. By default, the length."""
    window: Annotated[Literal[tuple(WINDOWS)], _Window, AnyCase] = "boxcar"  # type: ignore[valid-type]
    shrink: bool = False
    """Whether a recording that is shorter than a frame is one frame of its own length, and is not padded."""


def _pair_or_one(entry: Any) -> Any:
    return Annotated[
        Annotated[entry, Tag("<one>")] | Annotated[tuple[entry, entry], Tag("<list>")],
        Discriminator(by_form, custom_error_type="pixels", custom_error_message="Give a number of pixels, or [y, x]"),
    ]


class Tiles(Model):
    """Cuts large images into tiles. The last of a row is moved inward, and a smaller image is one tile."""

    size: _pair_or_one(Count)  # type: ignore[valid-type]
    """In pixels: one number, or [y, x]."""
    overlap: _pair_or_one(Annotated[Whole, Field(ge=0)]) = 0  # type: ignore[valid-type]
    """What neighbours share. Make it larger than the patterns."""

    def by_axis(self) -> list[tuple[int, int]]:
        """The size and the overlap."""
        sizes, overlaps = (each if isinstance(each, tuple) else (each, each) for each in (self.size, self.overlap))
        return list(zip(sizes, overlaps, strict=True))

    @model_validator(mode="after")
    def _moves_on(self) -> Self:
        if any(overlap >= size for size, overlap in self.by_axis()):
            raise ValueError("The overlap is as large as a tile. Make it less than size.")
        return self


class Input(Model):
    path: Location | None = None
    """A Zarr store: a path, relative to this file, or an fsspec URL. From Python, also a store object."""
    files: (
        Annotated[list[Location], Field(min_length=1), BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
        | None
    ) = None
    """In place of path, a collection: a file, a folder, a pattern such as recordings/**/*.wav, or a list of those."""
    array: str | None = None
    """The array within a group. It may be left out where there is one candidate."""
    axes: Annotated[
        list[AxisName],
        Field(min_length=1, max_length=2),
        BeforeValidator(lambda value: [value] if isinstance(value, int | str) else value),
    ] = Field([-1])
    """One axis for signals, two for images: indices or dimension names. In a collection, by default each file's own."""
    select: dict[str, Pick] | None = None
    """By batch dimension: a range [start, stop], or one index."""
    sample_rate: Positive | None = None
    """In Hz. By default it comes from the store's metadata, else it is 1."""
    spacing: SpacingOption | None = None
    """For images: [dy, dx]."""
    frames: Frames | None = None
    tiles: Tiles | None = None
    missing_chunks: Annotated[Literal["fill", "error"], AnyCase] = "fill"
    """Whether chunks that the store lacks read as its fill value, or refuse the run."""
    missing_values: Annotated[Literal["nan", "keep"], AnyCase] = "nan"
    """Whether the numbers that the store marks as missing become NaN, or stay as they are."""
    variable: str | None = None
    """For files: which array, series or recording, where a file holds several."""
    dtype: str | None = None
    """For files of raw samples: ci16_le, cf32_le, cu8, rf32_be and so on."""
    delimiter: (
        Annotated[Literal[",", ";", "|", "\t", " "], BeforeValidator(lambda v: _DELIMITERS.get(str(v), v))] | None
    ) = None
    """For text tables: also tab or space."""
    decimal: Literal[".", ","] | None = None
    """For text tables."""
    time_format: Annotated[str, AfterValidator(checked_time_format)] | None = None
    """For files: how a name gives the time at which the file starts, such as %Y%m%d_%H%M%S."""
    iq: Annotated[
        Annotated[bool, Tag("<one>")] | Annotated[tuple[str, str], Tag("<list>")],
        Discriminator(by_form, custom_error_type="iq", custom_error_message="Give true, or the names of two arrays"),
    ] = False
    """The names of two arrays that hold I and Q; or for files, true to take two channels or columns as those."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.path is None) == (self.files is None):
            raise ValueError("Give path for one Zarr store, or files for a collection, and not both.")
        if self.path and self.iq is True:
            raise ValueError("`iq: true` is for files. For a store, give the names of its two arrays, as `iq: [i, q]`.")
        if stated := [key for key in FILE_OPTIONS if key != "iq" and getattr(self, key) and self.path]:
            raise ValueError(f"{stated[0]} is for files. Leave it out, or give files in place of path.")
        if isinstance(self.iq, tuple) and (self.array or self.variable or self.iq[0] == self.iq[1]):
            raise ValueError("iq names two different arrays, in place of array or variable. Leave those out.")
        if self.path or "axes" in self.model_fields_set:  # Otherwise the files tell.
            given_steps(self.sample_rate, self.spacing, len(self.axes))
            if self.tiles and len(self.axes) == 1:
                raise ValueError("Only images can be cut into tiles. Give two axes, or leave tiles out.")
        if self.frames and (len(self.axes) == 2 or self.tiles):
            raise ValueError("Only signals can be cut into frames. Give one axis, or leave frames out.")
        return self


class Entry(Model):
    """One step."""

    transform: Transform | None = None
    filter: Filter | None = None
    sweep: Sweep | None = None
    best_order: FindBestOrder | None = None
    find_chirps: FindChirps | None = None
    remove_chirps: RemoveChirps | None = None
    compress: Compress | None = None
    whiten: Whiten | None = None
    propagate: Propagate | None = None
    autofocus: Autofocus | None = None
    retrieve_phase: RetrievePhase | None = None
    lct: Lct | None = None
    crop: Crop | None = None
    log: Log | None = None
    exp: Exp | None = None
    reduce: Reduce | None = None
    subtract: Subtract | None = None
    multiply: Multiply | None = None
    divide: Divide | None = None
    highpass: Highpass | None = None
    save: Save | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_step(cls, value: Any) -> Any:
        if isinstance(value, str):
            value = {value: None}
        if not isinstance(value, dict) or len(value) != 1:
            raise ValueError(
                "Each entry is one step, such as `- transform: {order: 0.5}`. Indent its options under it."
            )
        return {name: {} if options is None else options for name, options in value.items()}

    @property
    def kind(self) -> str:
        name = next(iter(self.model_fields_set))
        return type(self).model_fields[name].alias or name

    @property
    def step(self) -> Step:
        return getattr(self, next(iter(self.model_fields_set)))


RESERVED = frozenset(Entry.model_fields)


class Destination(Model):
    path: Location
    """Where the result goes: a path, relative to this file, or an fsspec URL."""
    chunks: ChunkSizes | None = None
    """For the saved arrays: a list of sizes, or sizes by dimension name. -1 is the whole axis."""
    shards: ChunkSizes | None = None
    """Like chunks, and a multiple of them."""
    compression: Annotated[Literal[("auto", *CODECS)], _NoCodec, AnyCase] = "auto"  # type: ignore[valid-type]
    """auto compresses integers with zstd, and leaves floats as they are."""


class Workflow(Model):
    """A frft-dask workflow. The data flows down the list of steps."""

    input: Input
    steps: Annotated[list[Entry], Field(min_length=1, max_length=MAX_STEPS)]
    output: Destination


def model_for(data: dict[str, Any] | None = None) -> type[Workflow]:
    """With the users' steps. Of those that are installed, only what `data` names is loaded; or without it, all."""
    entries = data.get("steps") if data and isinstance(data.get("steps"), list) else []
    named = {name for each in entries or () for name in (each if isinstance(each, dict) else [str(each)])}
    registry.load_installed(None if data is None else named - RESERVED)
    own: dict[str, Any] = {
        f"user_{name}": (model | None, Field(None, alias=name))
        for name, model in registry.REGISTERED.items()
        if name not in RESERVED
    }
    if not own:
        return Workflow
    entry = create_model("Entry", __base__=Entry, __doc__=Entry.__doc__, **own)
    steps: Any = (Annotated[list[entry], Field(min_length=1, max_length=MAX_STEPS)], ...)  # type: ignore[valid-type]
    return create_model("Workflow", __base__=Workflow, __doc__=Workflow.__doc__, steps=steps)


def json_schema() -> dict[str, Any]:
    """For editors. The short forms, which validators expand, are added to what pydantic sees."""
    schema = model_for().model_json_schema()
    models = schema["$defs"]
    steps = models["Entry"]["properties"]
    bare = [name for name, step in steps.items() if "required" not in models[step["anyOf"][0]["$ref"][8:]]]
    bare = [name for name in bare if name not in ("transform", "filter")]
    models["Entry"] = {"anyOf": [{**models["Entry"], "minProperties": 1, "maxProperties": 1}, {"enum": bare}]}
    short_forms: list[tuple[str, list[Any]]] = [
        *((name, [{"type": ["string", "number"]}]) for name in ("Subtract", "Multiply", "Divide")),
        ("Save", [{"type": "string"}]),
        ("Highpass", [{"type": "number"}]),
        ("Crop", [{"type": "array"}, {"type": "object", "additionalProperties": {"type": "array"}}]),
    ]
    for model, shorts in short_forms:
        models[model] = {"anyOf": [models[model], *shorts]}
    for model, key, short in (
        ("Input", "axes", {"type": ["integer", "string"]}),
        ("Reduce", "along", {"type": ["integer", "string"]}),
        ("Input", "files", {"type": "string"}),
        ("Input", "delimiter", {"enum": list(_DELIMITERS)}),
        ("Input", "array", {"type": "integer"}),
        ("Filter", "keep", {"type": "array", "items": {"type": "integer"}}),
        ("Filter", "remove", {"type": "array", "items": {"type": "integer"}}),
    ):
        long = models[model]["properties"][key]
        models[model]["properties"][key] = {"description": long.pop("description"), "anyOf": [long, short]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
