"""Check the private parts of Numba that `kernels/linking.py` and `kernels/adjustable.py` rely on."""

import importlib
import inspect
import operator

import numba
import pytest

from frft_dask.kernels.adjustable import adjustable

# Each with its parameters, and with the attributes of an instance that we read or write, which its source must name.
PARTS = {
    "codegen:JITCodeLibrary.__init__": ("self codegen name", "_linking_libraries _final_module"),
    "codegen:JITCodeLibrary.add_linking_library": ("self library", "_linking_libraries"),
    "codegen:JITCodeLibrary.finalize": ("self", "_linking_libraries _get_module_for_linking _optimize_final_module"),
    "codegen:JITCodeLibrary._optimize_functions": ("self ll_module", ""),
    "codegen:JITCodeLibrary._optimize_final_module": ("self", "_final_module"),
    "codegen:JITCodeLibrary._ensure_finalized": ("self", "_finalized"),
    "codegen:JITCodeLibrary.get_pointer_to_function": ("self name", "_ensure_finalized"),
    "codegen:get_host_cpu_features": ("", ""),
    "compiler:Compiler.define_pipelines": ("self", ""),
    "cpu:CPUContext.get_executable": ("self library fndesc env", "get_pointer_to_function library.codegen.set_env"),
    "cpu:CPUTargetOptions.finalize": ("self flags options", "nrt"),
    "dispatcher:Dispatcher.get_call_template": ("self args kws", ""),
    "typing.templates:AttributeTemplate._resolve": ("self value attr", "generic_resolve"),
}


@pytest.mark.parametrize("part", PARTS)
def test_a_private_part_is_as_we_know_it(part):
    (module, path), (parameters, names) = part.split(":"), PARTS[part]
    advice = f"Numba {numba.__version__} has changed {part}. Adapt kernels/linking.py or kernels/adjustable.py."
    try:
        found = operator.attrgetter(path)(importlib.import_module(f"numba.core.{module}"))
    except (ImportError, AttributeError):
        pytest.fail(advice)
    assert list(inspect.signature(found).parameters) == parameters.split(), advice
    assert all(name in inspect.getsource(found) for name in names.split()), advice


def test_compiled_code_reads_an_adjustable_number_as_it_runs():
    @adjustable
    class Probe:
        gain = 2.0

    amplified = numba.njit(lambda x: Probe.gain * x)
    assert amplified(3.0) == 6
    Probe.gain = 5.0
    assert amplified(3.0) == 15, f"Numba {numba.__version__} treats constants differently. Adapt kernels/adjustable.py."
