"""Define the keys of a workflow as pydantic models. Their docstrings are the descriptions that editors show."""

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
from frft_dask.workflow.steps.tables import SpacingOption, explicit_spacing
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
    """Return the tag of a length: a time if it is text with a unit, and otherwise a number of samples."""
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
    """Cut a long recording into frames. The last is padded with zeros."""

    length: Length
    """Give a frame's length in samples, or as a time such as 5ms, which follows the sample rate."""
    hop: Length | None = None
    """Give the distance from one frame's start to the next, in samples or as a time. By default it is the length."""
    window: Annotated[Literal[tuple(WINDOWS)], _Window, AnyCase] = "boxcar"  # type: ignore[valid-type]
    shrink: bool = False
    """If true, a recording that is shorter than a frame is one frame of its own length, and is not padded."""


def _pair_or_one(entry: Any) -> Any:
    """Return the type of a field that takes one `entry`, or a pair of them for y and x."""
    return Annotated[
        Annotated[entry, Tag("<one>")] | Annotated[tuple[entry, entry], Tag("<list>")],
        Discriminator(by_form, custom_error_type="pixels", custom_error_message="Give a number of pixels, or [y, x]"),
    ]


class Tiles(Model):
    """Cut large images into tiles. The last of a row is moved inward, and a smaller image is one tile."""

    size: _pair_or_one(Count)  # type: ignore[valid-type]
    """Give a tile's size in pixels, as one number or as [y, x]."""
    overlap: _pair_or_one(Annotated[Whole, Field(ge=0)]) = 0  # type: ignore[valid-type]
    """Neighbouring tiles share this many pixels. Make it larger than the patterns."""

    def by_axis(self) -> list[tuple[int, int]]:
        """Return the size and the overlap along y, and those along x."""
        sizes = self.size if isinstance(self.size, tuple) else (self.size, self.size)
        overlaps = self.overlap if isinstance(self.overlap, tuple) else (self.overlap, self.overlap)
        return list(zip(sizes, overlaps, strict=True))

    @model_validator(mode="after")
    def _overlap_is_less_than_size(self) -> Self:
        if any(overlap >= size for size, overlap in self.by_axis()):
            raise ValueError("The overlap is as large as a tile. Make it less than size.")
        return self


class Input(Model):
    """The input names the data, and says how it is read and cut into signals or images."""

    path: Location | None = None
    """Name a Zarr store by a path, relative to this file, or by an fsspec URL. From Python, a store object works."""
    files: (
        Annotated[list[Location], Field(min_length=1), BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
        | None
    ) = None
    """In place of path, name a collection: a file, a folder, a pattern such as data/**/*.wav, or a list of those."""
    array: str | None = None
    """Name the array within a group. It may be left out where there is one candidate."""
    axes: Annotated[
        list[AxisName],
        Field(min_length=1, max_length=2),
        BeforeValidator(lambda value: [value] if isinstance(value, int | str) else value),
    ] = Field([-1])
    """Give one axis for signals or two for images, by index or name. In a collection, each file's are the default."""
    select: dict[str, Pick] | None = None
    """Take a part of the input: for each batch dimension that you name, a range [start, stop] or one index."""
    sample_rate: Positive | None = None
    """Give the sample rate in Hz. By default it comes from the store's metadata, or else it is 1."""
    spacing: SpacingOption | None = None
    """For images, give the distance between pixels as [dy, dx]."""
    frames: Frames | None = None
    tiles: Tiles | None = None
    missing_chunks: Annotated[Literal["fill", "error"], AnyCase] = "fill"
    """With fill, chunks that the store lacks read as its fill value. With error, they stop the run."""
    missing_values: Annotated[Literal["nan", "keep"], AnyCase] = "nan"
    """With nan, the numbers that the store marks as missing become NaN. With keep, they stay as they are."""
    variable: str | None = None
    """Name the array, series or recording to read, where a file holds several."""
    dtype: str | None = None
    """For files of raw samples, give their type: ci16_le, cf32_le, cu8, rf32_be and so on."""
    delimiter: (
        Annotated[Literal[",", ";", "|", "\t", " "], BeforeValidator(lambda v: _DELIMITERS.get(str(v), v))] | None
    ) = None
    """For text tables, give the character between columns, or the word tab or space."""
    decimal: Literal[".", ","] | None = None
    """For text tables, give the decimal mark."""
    time_format: Annotated[str, AfterValidator(checked_time_format)] | None = None
    """For files, say how a file's name gives the time at which it starts, such as %Y%m%d_%H%M%S."""
    iq: Annotated[
        Annotated[bool, Tag("<one>")] | Annotated[tuple[str, str], Tag("<list>")],
        Discriminator(by_form, custom_error_type="iq", custom_error_message="Give true, or the names of two arrays"),
    ] = False
    """Name the two arrays that hold I and Q. For files, true takes two channels or columns as I and Q."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.path is None) == (self.files is None):
            raise ValueError("Give path for one Zarr store, or files for a collection, and not both.")
        if self.path and self.iq is True:
            raise ValueError("`iq: true` is for files. For a store, give the names of its two arrays, as `iq: [i, q]`.")
        file_options = [key for key in FILE_OPTIONS if key != "iq" and getattr(self, key)]
        if self.path and file_options:
            raise ValueError(f"{file_options[0]} is for files. Leave it out, or give files in place of path.")
        if isinstance(self.iq, tuple) and (self.array or self.variable or self.iq[0] == self.iq[1]):
            raise ValueError("iq names two different arrays, in place of array or variable. Leave those out.")
        if self.path or "axes" in self.model_fields_set:  # Otherwise the files tell how many axes there are.
            explicit_spacing(self.sample_rate, self.spacing, len(self.axes))
            if self.tiles and len(self.axes) == 1:
                raise ValueError("Only images can be cut into tiles. Give two axes, or leave tiles out.")
        if self.frames and (len(self.axes) == 2 or self.tiles):
            raise ValueError("Only signals can be cut into frames. Give one axis, or leave frames out.")
        return self


class Entry(Model):
    """Each entry is one step: its name, with any options under it."""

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
        """Return the step's key in the YAML, such as `transform`."""
        name = next(iter(self.model_fields_set))
        return type(self).model_fields[name].alias or name

    @property
    def step(self) -> Step:
        """Return the one step that this entry holds."""
        return getattr(self, next(iter(self.model_fields_set)))


RESERVED = frozenset(Entry.model_fields)


class Destination(Model):
    """The output says where the result goes, and how its arrays are stored."""

    path: Location
    """Name the result by a path, relative to this file, or by an fsspec URL."""
    chunks: ChunkSizes | None = None
    """Give the chunks of the saved arrays as a list of sizes, or as sizes by dimension name. -1 is the whole axis."""
    shards: ChunkSizes | None = None
    """Give the shards of the saved arrays in the same way as chunks. Each size is a multiple of the chunk's."""
    compression: Annotated[Literal[("auto", *CODECS)], _NoCodec, AnyCase] = "auto"  # type: ignore[valid-type]
    """Choose the codec. With auto, integers are compressed with zstd, and floats are left as they are."""


class Workflow(Model):
    """A frft-dask workflow reads an input, takes its data down the list of steps, and writes an output."""

    input: Input
    steps: Annotated[list[Entry], Field(min_length=1, max_length=MAX_STEPS)]
    output: Destination


def _step_names(data: dict[str, Any]) -> set[str]:
    """Return the names of the steps in a workflow that has not been validated yet."""
    entries = data.get("steps")
    names = set[str]()
    if isinstance(entries, list):
        for entry in entries:
            names.update(entry if isinstance(entry, dict) else [str(entry)])
    return names


def model_for(data: dict[str, Any] | None = None) -> type[Workflow]:
    """Return the model of a workflow, extended by the users' steps.

    Of the installed steps, only those that the workflow `data` names are loaded. Without `data`, all are.
    """
    registry.load_installed(None if data is None else _step_names(data) - RESERVED)
    user_fields: dict[str, Any] = {
        f"user_{name}": (model | None, Field(None, alias=name))
        for name, model in registry.REGISTERED.items()
        if name not in RESERVED
    }
    if not user_fields:
        return Workflow
    entry = create_model("Entry", __base__=Entry, __doc__=Entry.__doc__, **user_fields)
    steps: Any = (Annotated[list[entry], Field(min_length=1, max_length=MAX_STEPS)], ...)  # type: ignore[valid-type]
    return create_model("Workflow", __base__=Workflow, __doc__=Workflow.__doc__, steps=steps)


def json_schema() -> dict[str, Any]:
    """Return the JSON Schema of a workflow, for editors.

    The short forms, which validators expand, are added to what pydantic sees.
    """
    schema = model_for().model_json_schema()
    models = schema["$defs"]
    bare = []  # The steps that may be a bare word, since they need no option.
    for name, step in models["Entry"]["properties"].items():
        model_name = step["anyOf"][0]["$ref"].removeprefix("#/$defs/")
        if "required" not in models[model_name] and name not in ("transform", "filter"):
            bare.append(name)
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
