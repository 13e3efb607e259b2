"""The steps that users add: by the decorator, or through an installed package's entry points."""

import contextlib
import inspect
import typing
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar

from pydantic import ConfigDict, Field, PydanticUserError, create_model

from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.language.validation import Name, Number, Whole
from frft_dask.workflow.steps.step import Step
from frft_dask.workflow.steps.user_code import ENTRY_POINTS, UserCode
from frft_dask.workflow.steps.user_step import Memory, UserStep

_AS_OURS = {float: Number, int: Whole, float | None: Number | None, int | None: Whole | None}


class UserOptions(Step):
    """The base of a model for each function. Its fields are numbered, since keywords may have any name."""

    model_config = ConfigDict(validate_default=True)
    registered: ClassVar[tuple[str, Callable[..., Any], Memory, str | None]]

    def prepared(self, folder: Path, flow: Flow, budget: int) -> Step:
        kind, function, memory, version = self.registered
        fields = type(self).model_fields
        keywords = {str(each.alias): getattr(self, key) for key, each in fields.items() if key != "name"}
        stored, name = self.model_dump(mode="json", by_alias=True), getattr(self, "name", kind)
        code = UserCode(kind, function, version)
        return UserStep(kind=kind, name=name, code=code, keywords=keywords, stored=stored).tried(flow, memory, budget)


REGISTERED: dict[str, type[UserOptions]] = {}


def _fields(function: Callable[..., Any], kind: str) -> dict[str, Any]:
    parameters = iter(inspect.signature(function).parameters.values())
    data, options = next(parameters, None), list(parameters)
    if data is None or data.kind not in (data.POSITIONAL_ONLY, data.POSITIONAL_OR_KEYWORD):
        raise InputError(f"The step '{kind}' takes no data. Define it as {kind}(x, *, option=...).")
    fields = {}
    for number, each in enumerate(options):
        if each.kind not in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            raise InputError(f"The step '{kind}' takes {each}. Give it a named keyword for each option.")
        is_required = each.default is each.empty
        if each.annotation is not each.empty:
            # One at a time, because that of the data may name what is imported only for type checkers.
            holder = type("Holder", (), {"__annotations__": {"value": each.annotation}})
            kind_of = typing.get_type_hints(holder, getattr(inspect.unwrap(function), "__globals__", {}), None, True)[
                "value"
            ]
        else:
            kind_of = type(each.default) if isinstance(each.default, bool | float | str) else Any
        default = ... if is_required else each.default
        fields[f"option_{number}"] = (_AS_OURS.get(kind_of, kind_of), Field(default, alias=each.name))
    if "name" not in (each.name for each in options):
        fields["name"] = (Name, Field(kind, description="The group for what it measures."))
    return fields


def register(function: Callable[..., Any], kind: str, memory: Memory = None, version: str | None = None) -> None:
    try:
        fields = _fields(function, kind)
        model = create_model(f"Step_{kind}", __base__=UserOptions, __doc__=inspect.getdoc(function), **fields)
    except (PydanticUserError, NameError) as error:
        cause = str(error).partition(". ")[0]
        raise InputError(f"The step '{kind}' has an option that YAML cannot give: {cause}.") from None
    model.registered = (kind, function, memory, version)
    REGISTERED[kind] = model


def _load(entry: metadata.EntryPoint) -> None:
    """It names a function, decorated or not, or a module that registers some."""
    if callable(found := entry.load()) and entry.name not in REGISTERED:
        known = [model.registered[2:] for model in REGISTERED.values() if model.registered[1] is found]
        register(found, entry.name, *(known[0] if known else ()))


def load_installed(wanted: Iterable[str] | None = None) -> None:
    """Those of these names that are not registered, or all. A broken package matters only where its step is wanted."""
    if wanted is not None and not (wanted := set(wanted) - REGISTERED.keys()):
        return
    entries = metadata.entry_points(group=ENTRY_POINTS)
    for entry in (each for each in entries if each.name in (wanted or ())):
        try:
            _load(entry)
        except Exception as error:
            raise InputError(
                f"The step '{entry.name}' cannot be loaded from {entry.value}: {error!r}. Mend its package."
            ) from None
    if wanted is None or set(wanted) - REGISTERED.keys():
        for entry in entries:
            with contextlib.suppress(Exception):
                _load(entry)
