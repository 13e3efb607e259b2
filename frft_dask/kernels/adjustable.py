"""Let compiled code read numbers from memory as it runs, so that a change of one costs no compilation.

Numba writes a plain global into the machine code. These are named there as external symbols instead, which the loader
binds. They must stand in a module without compiled code, which the cache of machine code does not watch.
"""

import ctypes
from typing import Any, TypeVar

from llvmlite import binding, ir
from numba import types
from numba.core.imputils import lower_constant, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model, typeof_impl

C = TypeVar("C")
_NAMES: dict[str, set[str]] = {}  # The names of the numbers in each class.


class _Numbers(ctypes.Structure):
    pass


class _NumbersType(types.Dummy):
    pass


def _symbol(owner: str, name: str) -> str:
    return f"frft_dask_{owner}_{name}"


def adjustable(numbers: type[C]) -> type[C]:
    """Decorate a class of numbers, so that compiled code reads them as it runs.

    What it returns has them as floats, and they may be assigned to.
    """
    values = {name: value for name, value in vars(numbers).items() if not name.startswith("_")}
    layout: Any = type(numbers.__name__, (_Numbers,), {"_fields_": [(name, ctypes.c_double) for name in values]})
    structure = layout(**values)
    for name in values:
        binding.add_symbol(_symbol(layout.__name__, name), ctypes.addressof(structure) + getattr(layout, name).offset)
    _NAMES[layout.__name__] = set(values)
    return structure


register_model(_NumbersType)(models.OpaqueModel)
typeof_impl.register(_Numbers)(lambda value, context: _NumbersType(type(value).__name__))
lower_constant(_NumbersType)(lambda context, *_: context.get_dummy_value())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _NumbersType

    def generic_resolve(self, owner: _NumbersType, name: str) -> Any:  # type: ignore[override]
        # The loader would end the process over a symbol that it cannot bind.
        return types.float64 if name in _NAMES[owner.name] else None


@lower_getattr_generic(_NumbersType)
def _load(context: Any, builder: Any, owner: _NumbersType, value: Any, name: str) -> Any:
    """Emit the load of an adjustable number from its external symbol."""
    symbol = _symbol(owner.name, name)
    return builder.load(
        builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, ir.DoubleType(), symbol)
    )
