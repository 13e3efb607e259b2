"""Read a YAML file into plain values that remember their lines. No tag ever builds an object."""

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
MAX_VALUES = 300_000  # They are counted with every alias written out.
_SHOWN_FAULTS = 50
# Web pages and word processors put these where YAML needs a plain space.
_ODD_SPACE = re.compile(r"(?:^[ -]*|[:,] *)([\xa0\u2000-\u200a\u202f\u3000])", re.M)
_CORE = "tag:yaml.org,2002:"
# These stand for the line of a value that has none in the file.
_NO_LINE = 0
_SET_BY_OPTION = -1

# A place is the keys and list indices that lead to a value, such as ("steps", 0, "transform").
Place = tuple[str | int, ...]


@dataclass
class Document:
    """A document holds the values of a YAML file, the line of each, and the faults that were noted in them."""

    data: Any
    name: str
    folder: Path
    lines: dict[Place, int] = field(default_factory=dict)
    faults: list[tuple[int, str]] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)  # Possible causes, which are shown only if there are faults.

    def _line_at(self, place: Place) -> int:
        """Return the line of the value at `place`, or else of the nearest one that holds it."""
        for depth in range(len(place), -1, -1):
            if place[:depth] in self.lines:
                return self.lines[place[:depth]]
        return _NO_LINE

    def fault(self, place: Sequence[str | int], message: str) -> None:
        """Note a fault in the value at `place`, for `refuse_faults` to report."""
        line = self._line_at(tuple(place))
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
        if line == _SET_BY_OPTION:
            where = "--set"
        elif line == _NO_LINE:
            where = self.name
        else:
            where = f"{self.name}:{line}"
        self.faults.append((line, f"{where}: {key}: {message}" if key else f"{where}: {message}"))

    def refuse_faults(self) -> None:
        """Raise one InputError that lists the noted faults in the order of their lines, if there are any."""
        by_line = sorted(self.faults, key=lambda fault: fault[0])
        messages = list(dict.fromkeys(text for _, text in by_line))
        if not messages:
            return
        shown = messages[:_SHOWN_FAULTS]
        if len(messages) > _SHOWN_FAULTS:
            shown.append(f"... and {len(messages) - _SHOWN_FAULTS} more.")
        raise InputError("\n".join(self.hints + shown))

    def override(self, assignment: str) -> None:
        """Apply an assignment of `--set`, such as ``input.path=VALUE`` or ``steps.0.transform.order=VALUE``."""
        key, equals, text = assignment.partition("=")
        if not equals or not key:
            raise InputError(f"--set {assignment}: give KEY=VALUE, such as input.path=pings.zarr.")
        parts = key.strip().replace("[", ".").replace("]", "").split(".")
        value = self._assigned_value(key, parts, text)
        # The walk down to the value starts above `data`, so that `holder[slot]` can replace that too.
        holder: Any = self.__dict__
        slot: Any = "data"
        place: Place = ()
        for part in parts:
            inner = holder[slot] if isinstance(holder, list) else holder.get(slot)
            if inner is None:
                inner = holder[slot] = {}
            elif isinstance(inner, str):  # A step may be a bare word, and `save: NAME` is short for a mapping.
                inner = holder[slot] = {"name": inner} if slot == "save" else {inner: None}
            if isinstance(inner, list) and part.isdecimal() and int(part) < len(inner):
                holder, slot = inner, int(part)
            elif isinstance(inner, dict):
                holder, slot = inner, part
            else:
                raise InputError(f"--set {key}: there is no '{part}' to set there. Lists count from 0.")
            place += (slot,)
        holder[slot] = value
        self.lines = {other: line for other, line in self.lines.items() if other[: len(place)] != place}
        self.lines[place] = _SET_BY_OPTION

    def _assigned_value(self, key: str, parts: list[str], text: str) -> Any:
        """Return the value that `text` gives the `key`, which has these `parts`.

        A path on the command line is relative to the working folder, as the shell completes it.
        """
        if parts[-1] == "path" and text:
            return locate(text)
        if parts != ["input", "files"]:
            return _parse(text, f"--set {key}", self.folder).data
        if not text:
            return None
        # Only a list is read as YAML, since a pattern such as *.wav is no valid YAML.
        listed = _parse(text, f"--set {key}", self.folder).data if text.lstrip().startswith("[") else None
        patterns = map(str, listed) if isinstance(listed, list) else [text]
        return [
            pattern if "://" in pattern else os.path.join(Path.cwd(), os.path.expanduser(pattern))
            for pattern in patterns
        ]


class _Reader:
    """A reader turns YAML's nodes into plain values, and notes their lines and faults in the document."""

    def __init__(self, document: Document, yaml: YAML) -> None:
        self.document = document
        self.yaml = yaml
        self.count = 0

    def value(self, node: Node, place: Place, depth: int = 0) -> Any:
        document = self.document
        self.count += 1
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
        explicit: dict[str, Any] = {}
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
                key_place = (*place, key.value)
                first = self.document.lines.get(key_place)
                self.document.lines[key_place] = line
                if key.value in explicit:
                    self.document.fault(key_place, f"This key is a duplicate of the one on line {first}. Keep one.")
                explicit[key.value] = self.value(item, key_place, depth + 1)
        return merged | explicit


def _hints(text: str, name: str) -> list[str]:
    """Return a hint about the first special space that stands where YAML needs a plain one, if there is any."""
    if not (match := _ODD_SPACE.search(text)):
        return []
    line = text.count("\n", 0, match.start(1)) + 1
    kind = unicodedata.name(match[1]).lower()
    return [f"{name}:{line}: There is a {kind} (U+{ord(match[1]):04X}) here. Type a plain space in its place."]


def _syntax_fault(error: YAMLError, name: str) -> str:
    """Return the message for text that is not YAML."""
    mark = getattr(error, "problem_mark", None)
    where = f"{name}:{mark.line + 1}" if mark else name
    details = [getattr(error, "context", None), getattr(error, "problem", None)]
    cause = " ".join(detail for detail in details if detail) or str(error)
    message = f"{where}: This is not YAML: {cause}."
    if "'\\t'" in cause:
        message += " Indent with spaces, not tabs."
    if "escape" in cause:
        message += " Put a Windows path in single quotes."
    return message


def _parse(text: str, name: str, folder: Path) -> Document:
    document = Document(None, name, folder, hints=_hints(text, name))
    yaml = YAML(typ="safe", pure=True)
    yaml.max_depth = 2 * MAX_DEPTH
    try:
        if (root := yaml.compose(text)) is not None:
            document.data = _Reader(document, yaml).value(root, ())
    except (YAMLError, RecursionError) as error:
        if isinstance(error, RecursionError) or "Depth" in type(error).__name__:
            raise InputError(f"{name} is nested over {MAX_DEPTH} levels deep. Flatten it.") from None
        raise InputError("\n".join([*document.hints, _syntax_fault(error, name)])) from None
    return document


def _plain(value: Any) -> Any:
    """Return a copy of `value` in which mappings, sequences, arrays and paths are dicts, lists and strings."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else copy.copy(value)


def read(source: str | os.PathLike[str] | Mapping[str, Any], what: str = "workflow") -> Document:
    """Read a YAML file, or copy a mapping, into a document. Messages call it by the word `what`."""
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
    """Return `values` as YAML. The keys of each mapping keep their order."""
    yaml = YAML(typ="safe", pure=True)
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.width = 120
    stream = io.StringIO()
    yaml.dump(values, stream)
    return stream.getvalue()
