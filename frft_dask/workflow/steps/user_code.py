"""Send a user's function to the workers, and tell whether it is still the same code as in an earlier run."""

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
# This many references are followed from the function, as to a helper, its object, a method, and nested attributes.
_DEEPEST = 6
_LONGEST_SHOWN = 24  # A longer value is kept as a digest.
# cloudpickle's list of modules to send whole is global.
_PICKLING = threading.Lock()


def _package(function: Any) -> str:
    """Return the name of the top-level package that defines a function, or "" if it is unknown."""
    return (getattr(function, "__module__", None) or "").partition(".")[0]


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object and all those nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _stable_text(value: Any) -> str | None:
    """Return a text that identifies an immutable value or an array in every process, or None for any other value."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, tuple | frozenset):
        parts = [str(_stable_text(element)) for element in value]
        return str(parts if isinstance(value, tuple) else sorted(parts))
    return repr(value) if isinstance(value, _PLAIN) else None


def _referred_to(function: FunctionType) -> dict[str, Any]:
    """Return by name the globals and the closure that a function uses, and what it takes from its package's modules."""
    names = dict.fromkeys(name for code in _code_objects(function.__code__) for name in code.co_names)
    values = {name: function.__globals__[name] for name in names if name in function.__globals__}
    modules = [value for value in values.values() if inspect.ismodule(value)]
    for module in modules:
        if module.__name__.partition(".")[0] == _package(function):
            values |= {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if "empty" not in repr(cell):
            values[name] = cell.cell_contents
    return values


def digest_of(function: Callable[..., Any]) -> str:
    """Return a digest of a function's code, and of the functions and constants of its package that it names.

    Comments do not count.
    """
    waiting = [inspect.unwrap(function)]
    seen = set()
    parts = []
    constants: dict[str, str] = {}
    assigned = set()
    while waiting:
        current = waiting.pop()
        if not isinstance(current, FunctionType) or current in seen:
            continue
        seen.add(current)
        defaults = (*(current.__defaults__ or ()), *(current.__kwdefaults__ or {}).items())
        parts.append(_stable_text(defaults))
        for code in _code_objects(current.__code__):
            parts.append(repr((code.co_code, code.co_names, _stable_text(code.co_consts))))
            assigned |= {op.argval for op in dis.get_instructions(code) if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        for name, value in _referred_to(current).items():
            if (text := _stable_text(value)) is not None:
                constants[name] = text
            elif callable(value) and _package(value) == _package(function):
                waiting += vars(value).values() if inspect.isclass(value) else [inspect.unwrap(value)]
    # What the code itself assigns to is its state, and not a constant.
    parts += [f"{name} {text}" for name, text in sorted(constants.items()) if name not in assigned]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _attributes(holder: Any, names: set[str]) -> dict[str, Any]:
    """Return those attributes among `names` that an object has, without running any of its code.

    A property is represented by its function.
    """
    attributes: dict[str, Any] = {}
    for name in sorted(names):
        value = inspect.getattr_static(holder, name, _ABSENT)
        if isinstance(value, MemberDescriptorType) and not inspect.isclass(holder):  # A slot.
            value = getattr(holder, name, _ABSENT)
        if isinstance(value, property | staticmethod | classmethod):
            value = value.fget if isinstance(value, property) else value.__func__
        if value is not _ABSENT:
            attributes[name] = value
    return attributes


def attributes_read(function: Callable[..., Any]) -> dict[str, str]:
    """Return a digest, or a short value itself, for each attribute that a function may read, by its dotted path.

    That covers `config.gain`, and also `self.gain` within a method that the function calls. Which object a name is
    looked up on is not known until the code runs, so every name is tried on every object that the function reaches.
    """
    package = _package(function)
    names = {"__call__"}
    assigned: set[str] = set()
    reached: dict[str, Any] = {function.__name__: function}
    for _ in range(_DEEPEST):
        for path, value in list(reached.items()):
            if inspect.ismethod(value):
                reached |= {f"{path}.self": value.__self__, f"{path}.function": value.__func__}
            elif isinstance(value, partial):
                arguments = (*enumerate(value.args), *value.keywords.items())
                reached |= {f"{path}.{key}": argument for key, argument in arguments}
                reached[f"{path}.function"] = value.func
            elif not isinstance(value, FunctionType):
                is_opaque = _stable_text(value) is not None or inspect.ismodule(value) or inspect.isroutine(value)
                if not is_opaque:
                    reached |= {f"{path}.{name}": attribute for name, attribute in _attributes(value, names).items()}
            elif _package(value) == package:
                value = inspect.unwrap(value)
                codes = list(_code_objects(value.__code__))
                names |= {name for code in codes for name in code.co_names if not name.startswith("__")}
                assigned |= {op.argval for code in codes for op in dis.get_instructions(code) if op.opname in _STORES}
                reached = _referred_to(value) | reached
    digests = {}
    for path, value in reached.items():
        # What the code itself assigns to is its state. Plain names are in the digest of the code.
        if "." in path and not assigned & set(path.split(".")):
            is_own_code = isinstance(value, FunctionType) and _package(value) == package
            text = digest_of(value) if is_own_code else _stable_text(value)
            if text:
                digests[path] = text if len(text) <= _LONGEST_SHOWN else hashlib.sha256(text.encode()).hexdigest()[:16]
    return digests


def changed_attributes(earlier: dict[str, str], now: dict[str, str]) -> list[str]:
    """Return a line for each attribute that two results of `attributes_read` both have, with different values."""
    return [f"{path} was {was} and is now {now[path]}" for path, was in earlier.items() if now.get(path, was) != was]


def _installed_version(function: Callable[..., Any]) -> str | None:
    """Return the version of the installed package that defines a function, or None if it is not part of one."""
    package = _package(function)
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        if entry.module.partition(".")[0] == package and entry.dist:
            return entry.dist.version
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    if package != "__main__" and file.startswith((*site.getsitepackages(), site.getusersitepackages())):
        return next((metadata.version(name) for name in metadata.packages_distributions().get(package, ())), None)
    return None


class UserCode:
    """This holds a user's function, with the digests that identify it, in a form that can be sent to workers.

    An installed package's function is sent by its name, and any other is pickled whole. A worker loads it on first use.
    """

    def __init__(self, step: str, function: Callable[..., Any], version: str | None) -> None:
        self._step = step
        self._function = function
        self._package_version = _installed_version(function)
        self.digest = digest_of(function)
        self.version = version or self._package_version
        self.attributes = attributes_read(function)
        is_importable = self._package_version is not None and "<" not in function.__qualname__
        self._path = f"{function.__module__}:{function.__qualname__}" if is_importable else None
        self._pickled = b""

    def __getstate__(self) -> dict[str, Any]:
        if not (self._path or self._pickled):
            self._pickled = self._pickle_by_value()
        return vars(self) | {"_function": None}

    def _pickle_by_value(self) -> bytes:
        """Return the function pickled by value, along with what it uses of its own package."""
        package = sys.modules.get(_package(self._function))
        must_register = package and package.__name__ not in ("__main__", *cloudpickle.list_registry_pickle_by_value())
        with _PICKLING:
            try:
                if must_register:
                    cloudpickle.register_pickle_by_value(package)
                return cloudpickle.dumps(self._function)
            except Exception as error:
                raise InputError(
                    f"The step '{self._step}' cannot be sent to the workers ({error}). Put it into a package."
                ) from None
            finally:
                if must_register:
                    cloudpickle.unregister_pickle_by_value(package)

    def function(self) -> Callable[..., Any]:
        """Return the function, loading it if need be. Raise RunError if this process lacks it or has other code."""
        if self._function is not None:
            return self._function
        failure = f"The step '{self._step}' cannot run on {socket.gethostname()}"
        try:
            function = pkgutil.resolve_name(self._path) if self._path else cloudpickle.loads(self._pickled)
        except Exception as error:
            raise RunError(f"{failure}: {error}. Install its package on every worker.") from None
        if self._path and (_installed_version(function), digest_of(function)) != (self._package_version, self.digest):
            raise RunError(
                f"{failure}, which has other code for it. Install version {self._package_version} everywhere."
            )
        if self._path and (changed := changed_attributes(self.attributes, attributes_read(function))):
            raise RunError(f"{failure}, where {changed[0]}. Set such values in its package, or make them options.")
        self._function = function
        return function
