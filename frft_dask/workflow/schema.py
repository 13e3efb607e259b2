"""The schema of a workflow."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, create_model, model_validator

from frft_dask.storage.zarr_writing import CODECS
from frft_dask.workflow.dataflow.framing import WINDOWS
from frft_dask.workflow.language.validation import AnyCase, AxisName, Count, Location, Model, Positive, Whole, by_form
from frft_dask.workflow.steps import registry
from frft_dask.workflow.steps.chirp_steps import FindChirps, RemoveChirps, SpacingOption, given_steps
from frft_dask.workflow.steps.compression_steps import Compress, Whiten
from frft_dask.workflow.steps.filter import Filter
from frft_dask.workflow.steps.optics_steps import Autofocus, Lct, Propagate
from frft_dask.workflow.steps.save import Save
from frft_dask.workflow.steps.small_steps import Crop, Divide, Exp, Highpass, Log
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.sweep import Sweep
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


class Frames(Model):
    """Cuts a long recording into frames. The last is padded with zeros."""

    length: Count
    hop: Count | None = None
    """The samples from one frame's start to the next. By default, the length."""
    window: Annotated[Literal[tuple(WINDOWS)], _Window, AnyCase] = "boxcar"  # type: ignore[valid-type]


class Input(Model):
    path: Location
    """A Zarr store: a path, relative to this file, or an fsspec URL."""
    array: str | None = None
    """The array within a group. It may be left out where there is one candidate."""
    axes: Annotated[
        list[AxisName],
        Field(min_length=1, max_length=2),
        BeforeValidator(lambda value: [value] if isinstance(value, int | str) else value),
    ] = Field([-1])
    """One axis for signals, two for images: indices or dimension names."""
    sample_rate: Positive | None = None
    """In Hz. By default it comes from the store's metadata, else it is 1."""
    spacing: SpacingOption | None = None
    """For images: [dy, dx]."""
    frames: Frames | None = None
    missing_chunks: Annotated[Literal["fill", "error"], AnyCase] = "fill"
    """Whether chunks that the store lacks read as its fill value, or refuse the run."""
    missing_values: Annotated[Literal["nan", "keep"], AnyCase] = "nan"
    """Whether the numbers that the store marks as missing become NaN, or stay as they are."""

    @model_validator(mode="after")
    def _suits_the_axes(self) -> Self:
        given_steps(self.sample_rate, self.spacing, len(self.axes))
        if self.frames and len(self.axes) == 2:
            raise ValueError("Only signals can be cut into frames. Give one axis, or leave frames out.")
        return self


class Entry(Model):
    """One step."""

    transform: Transform | None = None
    filter: Filter | None = None
    sweep: Sweep | None = None
    find_chirps: FindChirps | None = None
    remove_chirps: RemoveChirps | None = None
    compress: Compress | None = None
    whiten: Whiten | None = None
    propagate: Propagate | None = None
    autofocus: Autofocus | None = None
    lct: Lct | None = None
    crop: Crop | None = None
    log: Log | None = None
    exp: Exp | None = None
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
    registry.load_installed(None if data is None else named - Entry.model_fields.keys())
    own: dict[str, Any] = {
        f"user_{name}": (model | None, Field(None, alias=name))
        for name, model in registry.REGISTERED.items()
        if name not in Entry.model_fields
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
    bare.remove("transform")
    models["Entry"] = {"anyOf": [{**models["Entry"], "minProperties": 1, "maxProperties": 1}, {"enum": bare}]}
    for model, shorts in (
        ("Save", [{"type": "string"}]),
        ("Divide", [{"type": "string"}]),
        ("Highpass", [{"type": "number"}]),
        ("Crop", [{"type": "array"}, {"type": "object", "additionalProperties": {"type": "array"}}]),
    ):
        models[model] = {"anyOf": [models[model], *shorts]}
    for model, key, short in (
        ("Input", "axes", {"type": ["integer", "string"]}),
        ("Input", "array", {"type": "integer"}),
        ("Filter", "keep", {"type": "array", "items": {"type": "integer"}}),
        ("Filter", "remove", {"type": "array", "items": {"type": "integer"}}),
    ):
        long = models[model]["properties"][key]
        models[model]["properties"][key] = {"description": long.pop("description"), "anyOf": [long, short]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
