"""Make Numba optimise a large program once, not once for every function in it.

Numba copies each function's callees into it, and optimises and assembles the lot. For the chirp search, whose calls
go ten deep, that is most of the time it takes to compile. Here a function only names its callees, and the entry point
gathers them all.

That needs private parts of Numba, so versions that this was not tested with compile in the usual way. What that costs
is in docs/performance.md, and tests/kernels/test_numba.py lists the parts.
"""

from types import SimpleNamespace
from typing import Any

import numba
from llvmlite.binding import Linkage, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral

_NEWEST_TESTED = (0, 68)

# Numba counts the references to an array with atomic instructions, which took a fifth of a search's time. No count is
# shared between threads here: each call gets new ones for its arguments. The count is the first word of its record.
# They are not inlined, because Numba drops needless pairs of these calls, and knows them by their names.
_PLAIN_COUNTS = """
declare void @NRT_MemInfo_call_dtor(ptr)

define void @NRT_incref(ptr %record) noinline {
  %is_null = icmp eq ptr %record, null
  br i1 %is_null, label %done, label %counted
counted:
  %before = load i64, ptr %record
  %after = add i64 %before, 1
  store i64 %after, ptr %record
  br label %done
done:
  ret void
}

define void @NRT_decref(ptr %record) noinline {
  %is_null = icmp eq ptr %record, null
  br i1 %is_null, label %done, label %counted
counted:
  %before = load i64, ptr %record
  %after = sub i64 %before, 1
  store i64 %after, ptr %record
  %is_last = icmp eq i64 %after, 0
  br i1 %is_last, label %free, label %done
free:
  call void @NRT_MemInfo_call_dtor(ptr %record)
  br label %done
done:
  ret void
}
"""


class _Part(JITCodeLibrary):
    """A part holds one function alone, and is neither optimised nor assembled. So only compiled code can call it."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[Any] = []

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Part):
            self.callees.append(library)
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        pass

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Return the code generator, or once the part is finalized a stand-in.

        Numba would write to a variable of the machine code, of which there is none.
        """
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _Gathered(JITCodeLibrary):
    """This library of an entry point links in all the parts that it calls, and optimises them together."""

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
        # Left public, our functions would be kept even where they are inlined, and give way to namesakes elsewhere.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "frft_dask" in function.name:
                function.linkage = Linkage.internal
        if numba.version_info.short == _NEWEST_TESTED:
            self._final_module.link_in(parse_assembly(_PLAIN_COUNTS))
            for name in ("NRT_incref", "NRT_decref"):
                self._final_module.get_function(name).linkage = Linkage.internal
        super()._optimize_final_module()


def _compiler(library_class: Any) -> Any:
    """Return a compiler that builds into `library_class`, or Numba's own on a version that was not tested."""

    class IntoThatLibrary(Compiler):
        def define_pipelines(self) -> Any:
            self.state.library = library_class(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
            return super().define_pipelines()

    return IntoThatLibrary if numba.version_info.short <= _NEWEST_TESTED else Compiler


def for_any_constants(dispatcher: Any) -> Any:
    """Make `dispatcher` treat constant arguments as ordinary values, and return it.

    Numba would compile a function, and all that it calls, again for each constant that is passed to it.
    """
    if numba.version_info.short <= _NEWEST_TESTED and hasattr(dispatcher, "get_call_template"):
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, named: template(tuple(map(unliteral, types)), named)
    return dispatcher


PART_COMPILER, PROGRAM_COMPILER = _compiler(_Part), _compiler(_Gathered)
