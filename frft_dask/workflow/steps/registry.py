"""Register the steps that users add, by the decorator or through an installed package's entry points."""

import contextlib
import inspect
import typing
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from pydantic import ConfigDict, Field, PydanticUserError, create_model

from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.language.validation import Name, Number, Whole
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.user_code import ENTRY_POINTS, UserCode
from frft_dask.workflow.steps.user_step import Memory, UserStep

# An option with one of these annotations is validated as strictly as the numbers of the built-in steps.
_STRICT_TYPES = {float: Number, int: Whole, float | None: Number | None, int | None: Whole | None}


class _Registration(NamedTuple):
    """A registration holds the arguments with which `register` was called."""

    kind: str
    function: Callable[..., Any]
    memory: Memory
    version: str | None


class UserOptions(Step):
    """This is the base of the model that validates the options of one registered function.

    The model's fields are numbered, since the function's keywords may have any name.
    """

    model_config = ConfigDict(validate_default=True)
    registered: ClassVar[_Registration]

    def prepared(self, folder: Path, flow: Flow, budget: int) -> Step:
        """Return the `UserStep` that runs the function with these options, after a trial on synthetic items."""
        kind, function, memory, version = self.registered
        fields = type(self).model_fields
        keywords = {str(field.alias): getattr(self, key) for key, field in fields.items() if key != "name"}
        stored = self.model_dump(mode="json", by_alias=True)
        name = getattr(self, "name", kind)
        code = UserCode(kind, function, version)
        return UserStep(kind=kind, name=name, code=code, keywords=keywords, stored=stored).tried(flow, memory, budget)


REGISTERED: dict[str, type[UserOptions]] = {}


def _option_type(function: Callable[..., Any], option: inspect.Parameter) -> Any:
    """Return the type of one of a function's options: its annotation, or else that of its default, or Any."""
    if option.annotation is option.empty:
        return type(option.default) if isinstance(option.default, bool | float | str) else Any
    # Resolve this annotation alone, because that of the data may name what is imported only for type checkers.
    holder = type("Holder", (), {"__annotations__": {"value": option.annotation}})
    namespace = getattr(inspect.unwrap(function), "__globals__", {})
    return typing.get_type_hints(holder, namespace, include_extras=True)["value"]


def _fields(function: Callable[..., Any], kind: str) -> dict[str, Any]:
    """Return a pydantic field for each of the function's parameters after the data, and one for `name`."""
    parameters = iter(inspect.signature(function).parameters.values())
    data = next(parameters, None)
    options = list(parameters)
    if data is None or data.kind not in (data.POSITIONAL_ONLY, data.POSITIONAL_OR_KEYWORD):
        raise InputError(f"The step '{kind}' takes no data. Define it as {kind}(x, *, option=...).")
    fields = {}
    for number, option in enumerate(options):
        if option.kind not in (option.KEYWORD_ONLY, option.POSITIONAL_OR_KEYWORD):
            raise InputError(f"The step '{kind}' takes {option}. Give it a named keyword for each option.")
        option_type = _option_type(function, option)
        default = ... if option.default is option.empty else option.default
        fields[f"option_{number}"] = (_STRICT_TYPES.get(option_type, option_type), Field(default, alias=option.name))
    if "name" not in (option.name for option in options):
        fields["name"] = (Name, Field(kind, description="The name of the group for what the step measures."))
    return fields


def register(function: Callable[..., Any], kind: str, memory: Memory = None, version: str | None = None) -> None:
    """Make a function available to workflows as the step `kind`, with its keywords as the step's options."""
    try:
        fields = _fields(function, kind)
        model = create_model(f"Step_{kind}", __base__=UserOptions, __doc__=inspect.getdoc(function), **fields)
    except (PydanticUserError, NameError) as error:
        cause = str(error).partition(". ")[0]
        raise InputError(f"The step '{kind}' has an option that YAML cannot give: {cause}.") from None
    model.registered = _Registration(kind, function, memory, version)
    REGISTERED[kind] = model


def _load(entry: metadata.EntryPoint) -> None:
    """Register what an entry point names: a function, decorated or not, or a module that registers some."""
    loaded = entry.load()
    if not callable(loaded) or entry.name in REGISTERED:
        return
    # A function that was decorated under another name keeps its memory and its version.
    earlier = [model.registered for model in REGISTERED.values() if model.registered.function is loaded]
    if earlier:
        register(loaded, entry.name, earlier[0].memory, earlier[0].version)
    else:
        register(loaded, entry.name)


def load_installed(wanted: Iterable[str] | None = None) -> None:
    """Load the `wanted` steps that are not yet registered from installed packages, or with None all of them.

    A broken package raises InputError only if its step is wanted by name.
    """
    if wanted is not None:
        wanted = set(wanted) - REGISTERED.keys()
        if not wanted:
            return
    entries = metadata.entry_points(group=ENTRY_POINTS)
    for entry in entries:
        if wanted is None or entry.name not in wanted:
            continue
        try:
            _load(entry)
        except Exception as error:
            raise InputError(
                f"The step '{entry.name}' cannot be loaded from {entry.value}: {error!r}. Fix or reinstall its package."
            ) from None
    # A step that is still missing may be registered by a module whose entry point has another name.
    if wanted is None or set(wanted) - REGISTERED.keys():
        for entry in entries:
            with contextlib.suppress(Exception):
                _load(entry)
