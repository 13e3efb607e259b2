"""The public interface of the frft_dask that is on the path, as plain JSON."""

import dataclasses
import inspect
import json
import tomllib
from pathlib import Path

from click.testing import CliRunner

import frft_dask as fd
from frft_dask.cli.main import main

BOUNDS = ("minimum", "exclusiveMinimum", "minItems", "maximum", "exclusiveMaximum", "maxItems")


def parameters(function):
    """Each as `name`, or `name=default`."""
    found = {"positional": [], "keyword": []}
    for each in inspect.signature(function).parameters.values():
        text = each.name if each.default is each.empty else f"{each.name}={each.default!r}"
        found["keyword" if each.kind is each.KEYWORD_ONLY else "positional"].append(text)
    return found


def python():
    found = {}
    for name in set(fd.__all__) - {"__version__"}:
        value = getattr(fd, name)
        is_record = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
        found[name] = parameters(value) if is_record or inspect.isfunction(value) else {"positional": [], "keyword": []}
        bases = value.__mro__[1:-1] if inspect.isclass(value) else ()
        found[name]["bases"] = [base.__name__ for base in bases]
    return dict(sorted(found.items()))


def commands():
    """For each flag, and each argument by its place: how it is written, and the values that it offers."""
    found = {}
    for name, command in main.commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            words = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
            form = "switch" if getattr(each, "is_flag", False) else each.type.name
            default = each.default if isinstance(each.default, str | int | float) else None
            facts = {"form": form, "many": each.multiple or each.nargs != 1, "default": default or None}
            choices = list(getattr(each.type, "choices", ()))
            found |= {f"{name} {word}": facts | {"required": each.required, "accepts": choices} for word in words}
    return found


def yaml_keys():
    """For each key, by its path: its default, its bounds, and the types and words that it accepts."""
    schema, found = json.loads(CliRunner().invoke(main, ["schema"]).stdout), {}

    def visit(node, path):
        facts = found.setdefault(path, {"required": False, "accepts": []})
        facts |= {key: node[key] for key in ("default", *BOUNDS) if key in node}
        accepted = node.get("enum", node.get("type", []))
        facts["accepts"] = sorted({*facts["accepts"], *([accepted] if isinstance(accepted, str) else accepted)})
        referred = [schema["$defs"][node["$ref"].rpartition("/")[2]]] if "$ref" in node else []
        for form in (*referred, *node.get("anyOf", ()), *node.get("oneOf", ())):
            visit(form, path)
        for item in (*node.get("prefixItems", ()), *([node["items"]] if "items" in node else ())):
            visit(item, f"{path}[]")
        for key, value in node.get("properties", {}).items():
            visit(value, f"{path}.{key}")
            found[f"{path}.{key}"]["required"] = key in node.get("required", ())

    visit(schema, "workflow")
    return found


def surface():
    project = tomllib.loads((Path(fd.__file__).parent.parent / "pyproject.toml").read_text())["project"]
    extras = sorted(project["optional-dependencies"])
    return {"python": python(), "commands": commands(), "yaml": yaml_keys(), "extras": extras}
