"""A user's function as a step sees it: how it reaches a worker, and whether it is still the same code."""

import dis
import hashlib
import inspect
import pkgutil
import site
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from types import CodeType, FunctionType, MemberDescriptorType
from typing import Any

import cloudpickle
import numpy as np

from frft_dask.common.errors import InputError, RunError

ENTRY_POINTS = "frft_dask.steps"
_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...), slice, np.generic)
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
_ABSENT = object()
# Steps from the function to a value, as in a helper, its object, that one's method, and its attribute's attribute.
_DEEPEST = 6
_SHOWN = 24  # A longer value is kept as a digest.
# cloudpickle's list of modules to send whole is global.
_PICKLING = threading.Lock()


def _package(function: Any) -> str:
    return (getattr(function, "__module__", None) or "").partition(".")[0]


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _codes(constant) if isinstance(constant, CodeType) else ()


def _text(value: Any) -> str | None:
    """For what cannot change, and for arrays. It is the same in every process."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple | frozenset):
        parts = [str(_text(each)) for each in value]
        return str(parts if isinstance(value, tuple) else sorted(parts))
    return repr(value) if isinstance(value, _PLAIN) else None


def _referred_to(function: FunctionType) -> dict[str, Any]:
    """Its globals and its closure, and what it takes from the modules of its own package."""
    names = dict.fromkeys(name for code in _codes(function.__code__) for name in code.co_names)
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for module in [each for each in found.values() if inspect.ismodule(each)]:
        if module.__name__.partition(".")[0] == _package(function):
            found |= {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        found |= {name: cell.cell_contents} if "empty" not in repr(cell) else {}
    return found


def digest_of(function: Callable[..., Any]) -> str:
    """Of its code, and of the functions and constants of its package that it names. Comments do not count."""
    waiting, seen, parts, constants, assigned = [inspect.unwrap(function)], set(), [], dict[str, str](), set()
    while waiting:
        if not isinstance(each := waiting.pop(), FunctionType) or each in seen:
            continue
        seen.add(each)
        parts.append(_text((*(each.__defaults__ or ()), *(each.__kwdefaults__ or {}).items())))
        for code in _codes(each.__code__):
            parts.append(repr((code.co_code, code.co_names, _text(code.co_consts))))
            assigned |= {op.argval for op in dis.get_instructions(code) if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        for name, value in _referred_to(each).items():
            if (text := _text(value)) is not None:
                constants[name] = text
            elif callable(value) and _package(value) == _package(function):
                waiting += vars(value).values() if inspect.isclass(value) else [inspect.unwrap(value)]
    # What the code itself assigns to is its state, and no constant.
    parts += [f"{name} {text}" for name, text in sorted(constants.items()) if name not in assigned]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _attributes(holder: Any, names: set[str]) -> dict[str, Any]:
    """Those of `names` that it has, without running any of its code. A property stands for its function."""
    found: dict[str, Any] = {}
    for name in sorted(names):
        value = inspect.getattr_static(holder, name, _ABSENT)
        if isinstance(value, MemberDescriptorType) and not inspect.isclass(holder):  # A slot.
            value = getattr(holder, name, _ABSENT)
        if isinstance(value, property | staticmethod | classmethod):
            value = value.fget if isinstance(value, property) else value.__func__
        found |= {} if value is _ABSENT else {name: value}
    return found


def attributes_read(function: Callable[..., Any]) -> dict[str, str]:
    """A digest of each attribute that it names, of the objects that it reaches: `config.gain`, and `self.gain` within.

    Which object a name is looked up on is not known until it runs, so every name is tried on every object.
    """
    package, names, assigned = _package(function), {"__call__"}, set[str]()
    reached: dict[str, Any] = {function.__name__: function}
    for _ in range(_DEEPEST):
        for path, value in list(reached.items()):
            if inspect.ismethod(value):
                reached |= {f"{path}.self": value.__self__, f"{path}.function": value.__func__}
            elif isinstance(value, partial):
                reached |= {f"{path}.{key}": each for key, each in (*enumerate(value.args), *value.keywords.items())}
                reached[f"{path}.function"] = value.func
            elif not isinstance(value, FunctionType):
                is_opaque = _text(value) is not None or inspect.ismodule(value) or inspect.isroutine(value)
                reached |= (
                    {} if is_opaque else {f"{path}.{name}": each for name, each in _attributes(value, names).items()}
                )
            elif _package(value) == package:
                value = inspect.unwrap(value)
                codes = list(_codes(value.__code__))
                names |= {name for code in codes for name in code.co_names if not name.startswith("__")}
                assigned |= {op.argval for code in codes for op in dis.get_instructions(code) if op.opname in _STORES}
                reached = _referred_to(value) | reached
    found = {}
    for path, value in reached.items():
        # What the code itself assigns to is its state. Plain names are in the digest of the code.
        if "." in path and not assigned & set(path.split(".")):
            is_own_code = isinstance(value, FunctionType) and _package(value) == package
            if text := digest_of(value) if is_own_code else _text(value):
                found[path] = text if len(text) <= _SHOWN else hashlib.sha256(text.encode()).hexdigest()[:16]
    return found


def changed_attributes(earlier: dict[str, str], now: dict[str, str]) -> list[str]:
    return [f"{path} was {was} and is now {now[path]}" for path, was in earlier.items() if now.get(path, was) != was]


def _installed_version(function: Callable[..., Any]) -> str | None:
    """None where it is no part of an installed package."""
    package = _package(function)
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        if entry.module.partition(".")[0] == package and entry.dist:
            return entry.dist.version
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    if package != "__main__" and file.startswith((*site.getsitepackages(), site.getusersitepackages())):
        return next((metadata.version(name) for name in metadata.packages_distributions().get(package, ())), None)
    return None


class UserCode:
    """An installed package's function travels by its name, and any other whole. It is loaded on first use."""

    def __init__(self, step: str, function: Callable[..., Any], version: str | None) -> None:
        self._step, self._function, self._package_version = step, function, _installed_version(function)
        self.digest, self.version = digest_of(function), version or self._package_version
        self.attributes = attributes_read(function)
        is_importable = self._package_version is not None and "<" not in function.__qualname__
        self._path = f"{function.__module__}:{function.__qualname__}" if is_importable else None
        self._pickled = b""

    def __getstate__(self) -> dict[str, Any]:
        if not (self._path or self._pickled):
            self._pickled = self._whole()
        return vars(self) | {"_function": None}

    def _whole(self) -> bytes:
        package = sys.modules.get(_package(self._function))
        is_ours_to_list = package and package.__name__ not in ("__main__", *cloudpickle.list_registry_pickle_by_value())
        with _PICKLING:
            try:
                if is_ours_to_list:
                    cloudpickle.register_pickle_by_value(package)
                return cloudpickle.dumps(self._function)
            except Exception as error:
                raise InputError(
                    f"The step '{self._step}' cannot be sent to the workers ({error}). Put it into a package."
                ) from None
            finally:
                if is_ours_to_list:
                    cloudpickle.unregister_pickle_by_value(package)

    def function(self) -> Callable[..., Any]:
        """Raises RunError where this process lacks it, or has another."""
        if self._function is not None:
            return self._function
        where = f"The step '{self._step}' cannot run on {socket.gethostname()}"
        try:
            found = pkgutil.resolve_name(self._path) if self._path else cloudpickle.loads(self._pickled)
        except Exception as error:
            raise RunError(f"{where}: {error}. Install its package on every worker.") from None
        if self._path and (_installed_version(found), digest_of(found)) != (self._package_version, self.digest):
            raise RunError(f"{where}, which has other code for it. Install version {self._package_version} everywhere.")
        if self._path and (changed := changed_attributes(self.attributes, attributes_read(found))):
            raise RunError(f"{where}, where {changed[0]}. Set such values in its package, or make them options.")
        self._function = found
        return found
