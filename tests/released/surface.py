"""Describe the public interface of the frft_dask that is on the path, as plain JSON."""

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
    """Return a function's positional and its keyword-only parameters, each as `name` or as `name=default`."""
    by_kind = {"positional": [], "keyword": []}
    for parameter in inspect.signature(function).parameters.values():
        text = parameter.name
        if parameter.default is not parameter.empty:
            text += f"={parameter.default!r}"
        kind = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else "positional"
        by_kind[kind].append(text)
    return by_kind


def python():
    """Return the parameters and the base classes of each public name."""
    signatures = {}
    for name in sorted(set(fd.__all__) - {"__version__"}):
        value = getattr(fd, name)
        is_record = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
        if is_record or inspect.isfunction(value):
            signatures[name] = parameters(value)
        else:
            signatures[name] = {"positional": [], "keyword": []}
        bases = value.__mro__[1:-1] if inspect.isclass(value) else ()
        signatures[name]["bases"] = [base.__name__ for base in bases]
    return signatures


def _facts_of(parameter):
    """Return how a command's flag or argument is written, and the values that it offers."""
    default = parameter.default if isinstance(parameter.default, str | int | float) else None
    return {
        "form": "switch" if getattr(parameter, "is_flag", False) else parameter.type.name,
        "many": parameter.multiple or parameter.nargs != 1,
        "default": default or None,
        "required": parameter.required,
        "accepts": list(getattr(parameter.type, "choices", ())),
    }


def commands():
    """Return the facts of each flag, under a key like "run --memory", and of each argument, like "run argument 1"."""
    facts = {}
    for name, command in main.commands.items():
        arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        for parameter in command.params:
            spellings = [f"argument {arguments.index(parameter) + 1}"] if parameter in arguments else parameter.opts
            for spelling in spellings:
                facts[f"{name} {spelling}"] = _facts_of(parameter)
    return facts


def yaml_keys():
    """Return the default, the bounds, and the accepted types and words of each key of a workflow, by its path."""
    schema = json.loads(CliRunner().invoke(main, ["schema"]).stdout)
    facts_by_path = {}

    def visit(node, path):
        facts = facts_by_path.setdefault(path, {"required": False, "accepts": []})
        facts |= {key: node[key] for key in ("default", *BOUNDS) if key in node}
        accepted = node.get("enum", node.get("type", []))
        if isinstance(accepted, str):
            accepted = [accepted]
        facts["accepts"] = sorted({*facts["accepts"], *accepted})
        if "$ref" in node:
            visit(schema["$defs"][node["$ref"].rpartition("/")[2]], path)
        for form in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            visit(form, path)
        for item in node.get("prefixItems", ()):
            visit(item, f"{path}[]")
        if "items" in node:
            visit(node["items"], f"{path}[]")
        for key, value in node.get("properties", {}).items():
            visit(value, f"{path}.{key}")
            facts_by_path[f"{path}.{key}"]["required"] = key in node.get("required", ())

    visit(schema, "workflow")
    return facts_by_path


def surface():
    """Return the whole interface: the Python names, the commands, the keys of a workflow and the extras."""
    project = tomllib.loads((Path(fd.__file__).parent.parent / "pyproject.toml").read_text())["project"]
    extras = sorted(project["optional-dependencies"])
    return {"python": python(), "commands": commands(), "yaml": yaml_keys(), "extras": extras}
