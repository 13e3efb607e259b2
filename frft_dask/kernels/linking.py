"""Makes Numba optimise a large program once, not once for every function in it.

Numba copies each function's callees into it, and optimises and assembles the lot. For the chirp search, whose calls
go ten deep, that is most of the time it takes to compile. Here a function only names its callees, and the entry point
gathers them all. The machine code is the same.

That needs a private part of Numba, so versions that this was not tested with compile in the usual way.
"""

from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral

_NEWEST_TESTED = (0, 68)


class _Part(JITCodeLibrary):
    """A function alone. Its callees are loaded already, so the loader finds them by name."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Part):
            self.callees.append(library)
        else:
            super().add_linking_library(library)

    def _optimize_final_module(self) -> None:
        pass

    def _verify_declare_only_symbols(self) -> None:
        pass


class _Gathered(JITCodeLibrary):
    def finalize(self) -> None:
        # The linker takes a function only if something that it has taken calls it, so callers come first.
        callees_first: dict[Any, None] = {}

        def gather(library: Any) -> None:
            if library not in callees_first:
                for callee in getattr(library, "callees", ()):
                    gather(callee)
                callees_first[library] = None

        for library in self._linking_libraries:
            gather(library)
        self._linking_libraries: list[Any] = list(reversed(callees_first))
        super().finalize()

    def _optimize_final_module(self) -> None:
        # Left public, our functions would give way to their namesakes that are loaded already, and not optimised.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "frft_dask" in function.name:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


def _compiler(library_class: Any) -> Any:
    class IntoThatLibrary(Compiler):
        def define_pipelines(self) -> Any:
            self.state.library = library_class(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
            return super().define_pipelines()

    return IntoThatLibrary if numba.version_info.short <= _NEWEST_TESTED else Compiler


def for_any_constants(dispatcher: Any) -> Any:
    """Numba would compile a function, and all that it calls, again for each constant that is passed to it."""
    if numba.version_info.short <= _NEWEST_TESTED and hasattr(dispatcher, "get_call_template"):
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, named: template(tuple(map(unliteral, types)), named)
    return dispatcher


PART_COMPILER, PROGRAM_COMPILER = _compiler(_Part), _compiler(_Gathered)
