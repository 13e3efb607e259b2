"""Define the base class and the common field types of the schema's models, and put pydantic's errors plainly."""

import ast
import inspect
import itertools
import re
import typing
import unicodedata
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, ValidationError

from frft_dask.common.errors import suggest
from frft_dask.storage.locations import as_text, check_encodable
from frft_dask.workflow.language.document import Document, Place


@cache
def _field_docstrings(model: type) -> dict[str, str]:
    """Return, by field, the string that follows it in the source of `model`."""
    try:
        (definition,) = ast.parse(inspect.getsource(model)).body
    except (OSError, TypeError):  # A class that was made at run time has no source.
        return {}
    return {
        ast.unparse(field.target): str(after.value.value)
        for field, after in itertools.pairwise(getattr(definition, "body", ()))
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
    }


class Model(BaseModel):
    """A model is an immutable part of a YAML file, and refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        """Return the JSON Schema, with the fields' docstrings as their descriptions.

        Pydantic's own option for that reads them at every import, which takes 0.3 s.
        """
        schema = handler(core_schema)
        properties = handler.resolve_ref_schema(schema).get("properties", {})
        for owner in reversed(cls.__mro__[: cls.__mro__.index(Model)]):
            for name, text in _field_docstrings(owner).items():
                field = cls.model_fields.get(name)
                if field is None:
                    continue
                key = field.alias or name
                if key in properties:
                    properties[key]["description"] = text
        return schema


def _refuse_non_numbers(value: Any) -> Any:
    """Refuse true and false, which pydantic would take for numbers, and numbers that have a comma."""
    if isinstance(value, bool):
        raise ValueError(f"Give a number, not {str(value).lower()}.")
    if isinstance(value, str) and re.fullmatch(r"[-+\d.]+(,[\d.]+)+", value.strip()):
        raise ValueError(f"'{value}' has a comma. Write a decimal point, and no thousands separators.")
    return value


def check_name(name: str) -> str:
    """Return `name` in Unicode's composed form, or raise a ValueError if it cannot name an array."""
    name = unicodedata.normalize("NFC", name)  # macOS writes an accent as a character of its own.
    # Combining marks may follow the first letter, though \w does not match them.
    letters = name[:1] + "".join(letter for letter in name[1:] if not unicodedata.category(letter).startswith("M"))
    if not re.fullmatch(r"[^\W_][\w.\- ]{0,99}", letters) or name.lower() == "zarr.json" or name[-1] in ". ":
        raise ValueError(f"'{name}' cannot name an array. Start with a letter or digit, and use no slashes.")
    check_encodable(name)
    return name


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_refuse_non_numbers)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_refuse_non_numbers)]
Whole = Annotated[int, BeforeValidator(_refuse_non_numbers)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_refuse_non_numbers)]
Name = Annotated[str, AfterValidator(check_name)]
Location = Annotated[
    str, Field(min_length=1), BeforeValidator(lambda value: as_text(value) if isinstance(value, str) else value)
]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
AxisName = Annotated[
    Annotated[str, Tag("<name>")] | Annotated[Whole, Tag("<index>")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<index>"),
]


def by_form(value: Any) -> str:
    """Return the tag of the union's member that has the form of `value`, so that only its errors are reported."""
    if isinstance(value, dict | BaseModel):
        return "<mapping>"
    if isinstance(value, list | tuple):
        return "<list>"
    return "<one>"


def _keys_by_parent(model: type[BaseModel], parent: str | None, table: dict[str | None, list[str]]) -> None:
    """Enter in `table` the keys of `model` under `parent`, and those of each model within it under its key."""

    def visit(annotation: Any, key: str) -> None:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            _keys_by_parent(annotation, key, table)
        for inner in typing.get_args(annotation):
            visit(inner, key)

    table[parent] = [field.alias or name for name, field in model.model_fields.items()]
    for name, field in model.model_fields.items():
        visit(field.annotation, field.alias or name)


def _explain(error: Any, place: Place, model: type[BaseModel]) -> str:
    """Return one of pydantic's errors in plain words."""
    kind, value = error["type"], error["input"]
    if kind == "extra_forbidden":
        if str(place[-1]).isdecimal() and value is None:
            return "A comma has split a number here. Write a decimal point."
        table: dict[str | None, list[str]] = {}
        _keys_by_parent(model, None, table)
        keys_above = [part for part in place[:-1] if part in table]  # Others are indices, or the user's own keys.
        parent = str(keys_above[-1]) if keys_above else None
        return f"Unknown {'step' if parent == 'steps' else 'key'}. {suggest(place[-1], table[parent])}"
    if kind == "missing":
        return "This is required. Add it."
    if kind == "literal_error":
        choices = re.findall(r"'(\w+)'", error["ctx"]["expected"])
        return f"Unknown value {value!r:.60}. {suggest(value, choices)}"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind in ("model_type", "dict_type"):
        return f"Give keys and their values here, not {value!r:.60}."
    message = error["msg"].replace("Input should", "This should").replace(" after validation", "")
    return f"{message}; it is {value!r:.60}."


M = TypeVar("M", bound=BaseModel)


def validate(model: type[M], document: Document) -> M | None:
    """Return the document's data as a `model`. If it has faults, note each in the document and return None."""
    try:
        return model.model_validate(document.data)
    except ValidationError as errors:
        for error in errors.errors():
            place = tuple(part for part in error["loc"] if not str(part).startswith("<"))
            document.fault(place, _explain(error, place, model))
    return None
