"""Reads a YAML file into plain values that remember their lines. No tag ever builds an object."""

import copy
import io
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from frft_dask.common.charsets import BYTE_ORDER_MARK, encoding_of
from frft_dask.common.errors import InputError, size_text
from frft_dask.storage.locations import locate

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
MAX_VALUES = 300_000  # With every alias written out.
_SHOWN_FAULTS = 50
# Web pages and word processors put these where YAML needs a plain space.
_ODD_SPACE = re.compile(r"(?:^[ -]*|[:,] *)([\xa0\u2000-\u200a\u202f\u3000])", re.M)
_CORE = "tag:yaml.org,2002:"

Place = tuple[str | int, ...]


@dataclass
class Document:
    data: Any
    name: str
    folder: Path
    lines: dict[Place, int] = field(default_factory=dict)
    faults: list[tuple[int, str]] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)  # What may be the cause, should there be faults.

    def fault(self, place: Sequence[str | int], message: str) -> None:
        place = tuple(place)
        line = next((self.lines[place[:n]] for n in range(len(place), -1, -1) if place[:n] in self.lines), 0)
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
        where = f"{self.name}:{line}" if line > 0 else "--set" if line else self.name
        self.faults.append((line, f"{where}: {key}: {message}" if key else f"{where}: {message}"))

    def refuse_faults(self) -> None:
        if messages := list(dict.fromkeys(text for _, text in sorted(self.faults, key=lambda each: each[0]))):
            more = [f"... and {len(messages) - _SHOWN_FAULTS} more."] if len(messages) > _SHOWN_FAULTS else []
            raise InputError("\n".join(self.hints + messages[:_SHOWN_FAULTS] + more))

    def override(self, assignment: str) -> None:
        """Apply ``input.path=VALUE`` or ``steps.0.transform.order=VALUE``."""
        key, equals, text = assignment.partition("=")
        if not equals or not key:
            raise InputError(f"--set {assignment}: give KEY=VALUE, such as input.path=pings.zarr.")
        parts = key.strip().replace("[", ".").replace("]", "").split(".")
        is_a_pattern = parts == ["input", "files"] and not text.lstrip().startswith("[")
        # A path on the command line is relative to the working folder, as the shell completes it.
        value = (
            locate(text)
            if parts[-1] == "path" and text
            else None
            if is_a_pattern
            else _parse(text, f"--set {key}", self.folder).data
        )
        if parts == ["input", "files"] and text:
            given = value if isinstance(value, list) else [text]
            value = [
                each if "://" in each else os.path.join(Path.cwd(), os.path.expanduser(each))
                for each in map(str, given)
            ]
        holder: Any = self.__dict__
        at: Any = "data"
        place: Place = ()
        for part in parts:
            inner = holder[at] if isinstance(holder, list) else holder.get(at)
            # A step may be a bare word, and `save: NAME` is short for a mapping.
            if inner is None or isinstance(inner, str):
                inner = holder[at] = {} if inner is None else {"name": inner} if at == "save" else {inner: None}
            if isinstance(inner, list) and part.isdecimal() and int(part) < len(inner):
                holder, at = inner, int(part)
            elif isinstance(inner, dict):
                holder, at = inner, part
            else:
                raise InputError(f"--set {key}: there is no '{part}' to set there. Lists count from 0.")
            place += (at,)
        holder[at] = value
        self.lines = {each: line for each, line in self.lines.items() if each[: len(place)] != place} | {place: -1}


class _Reader:
    def __init__(self, document: Document, yaml: YAML) -> None:
        self.document, self.yaml, self.count = document, yaml, 0

    def value(self, node: Node, place: Place, depth: int = 0) -> Any:
        document, self.count = self.document, self.count + 1
        document.lines.setdefault(place, node.start_mark.line + 1)
        if depth > MAX_DEPTH:
            raise RecursionError
        if self.count > MAX_VALUES:
            raise InputError(f"{document.name} has over {MAX_VALUES:,} values, counting aliases. Use fewer.")
        kind = str(node.tag).removeprefix(_CORE)
        if isinstance(node, ScalarNode) and kind in ("str", "timestamp", "value", "merge"):
            return node.value
        if isinstance(node, ScalarNode) and kind in ("int", "float", "bool", "null"):
            try:
                return self.yaml.constructor.construct_object(node)
            except (ValueError, KeyError, IndexError):
                return node.value
        if isinstance(node, MappingNode) and kind == "map":
            return self._mapping(node, place, depth)
        if kind == "seq" and isinstance(node.value, list):
            return [self.value(item, (*place, j), depth + 1) for j, item in enumerate(node.value)]
        document.fault(place, f"The tag {node.tag} is not allowed. Write plain values.")
        return None

    def _mapping(self, node: MappingNode, place: Place, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, ScalarNode):
                self.document.fault(place, "A key must be a plain word.")
            elif str(key.tag) == f"{_CORE}merge":
                parts = self.value(item, place, depth + 1)
                for part in parts if isinstance(parts, list) else [parts]:
                    if not isinstance(part, dict):
                        self.document.fault(place, "<< takes a mapping, or a list of mappings.")
                    else:
                        merged = part | merged
            else:
                at = (*place, key.value)
                first, self.document.lines[at] = self.document.lines.get(at), line
                if key.value in own:
                    self.document.fault(at, f"This key is a duplicate of the one on line {first}. Keep one.")
                own[key.value] = self.value(item, at, depth + 1)
        return merged | own


def _hints(text: str, name: str) -> list[str]:
    if not (match := _ODD_SPACE.search(text)):
        return []
    line, kind = text.count("\n", 0, match.start(1)) + 1, unicodedata.name(match[1]).lower()
    return [f"{name}:{line}: There is a {kind} (U+{ord(match[1]):04X}) here. Type a plain space in its place."]


def _parse(text: str, name: str, folder: Path) -> Document:
    document, yaml = Document(None, name, folder, hints=_hints(text, name)), YAML(typ="safe", pure=True)
    yaml.max_depth = 2 * MAX_DEPTH
    try:
        if (root := yaml.compose(text)) is not None:
            document.data = _Reader(document, yaml).value(root, ())
    except (YAMLError, RecursionError) as error:
        if isinstance(error, RecursionError) or "Depth" in type(error).__name__:
            raise InputError(f"{name} is nested over {MAX_DEPTH} levels deep. Flatten it.") from None
        mark = getattr(error, "problem_mark", None)
        cause = " ".join(filter(None, (getattr(error, part, None) for part in ("context", "problem")))) or str(error)
        cure = " Indent with spaces, not tabs." if "'\\t'" in cause else ""
        cure += " Put a Windows path in single quotes." if "escape" in cause else ""
        fault = f"{name}{f':{mark.line + 1}' if mark else ''}: This is not YAML: {cause}.{cure}"
        raise InputError("\n".join([*document.hints, fault])) from None
    return document


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else copy.copy(value)


def read(source: str | os.PathLike[str] | Mapping[str, Any], what: str = "workflow") -> Document:
    if isinstance(source, Mapping):
        return Document(_plain(source), what, Path.cwd())
    name = os.fspath(source)
    try:
        with open(name, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"The {what} {name} cannot be read: {error.strerror}. Give a YAML file.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{name} is over {size_text(MAX_BYTES)}, the limit for a {what}. Is it the right file?")
    try:
        text = content.decode(encoding_of(content)).removeprefix(BYTE_ORDER_MARK)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}:{line}: The encoding of this text is unknown. Save it as UTF-8.") from None
    # DOS tools end a file with Ctrl-Z.
    return _parse(text.rstrip("\x1a"), name, Path(name).absolute().parent)


def yaml_text(values: Any) -> str:
    """With the keys of each mapping in their own sequence."""
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.sort_base_mapping_type_on_output, yaml.width = False, 120  # type: ignore[assignment]
    yaml.dump(values, stream)
    return stream.getvalue()
