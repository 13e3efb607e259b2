"""Describe the processor that Numba compiles for, and the width of its vectors."""

from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

from frft_dask.common.dtypes import Array, DType

CONFIG: Any = numba.config

_WIDEST_SUM = """
define <16 x float> @twice(<16 x float> %x) {
  %sum = fadd <16 x float> %x, %x
  ret <16 x float> %sum
}
"""


def _vector_bytes(name: str, features: str) -> int:
    """Return the width of a processor's vectors in bytes.

    LLVM knows what a processor's name implies, so it is given a wide sum, and its choice of registers is read.
    """
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(name, features)
    assembly = machine.emit_assembly(llvm.parse_assembly(_WIDEST_SUM))
    if "zmm" in assembly:
        return 64
    return 32 if "ymm" in assembly else 16


# NUMBA_CPU_NAME and NUMBA_CPU_FEATURES stand in for the host. Given only a name, Numba would add the host's features
# to it, but the width is still the one that the name implies.
NAME = CONFIG.CPU_NAME or llvm.get_host_cpu_name()
FEATURES = get_host_cpu_features() if CONFIG.CPU_FEATURES is None else CONFIG.CPU_FEATURES
VECTOR_BYTES = _vector_bytes(NAME, (CONFIG.CPU_FEATURES or "") if CONFIG.CPU_NAME else FEATURES)
SLOT_BYTES = 2 * VECTOR_BYTES


def aligned_workspace(slots: int, dtype: DType) -> Array:
    """Return uninitialised, aligned memory for tiles of so many slots in all."""
    raw = np.empty((slots + 1) * SLOT_BYTES, np.uint8)
    first = -raw.ctypes.data % SLOT_BYTES
    return raw[first : first + slots * SLOT_BYTES].view(dtype)


def lane_count(dtype: DType) -> int:
    """Return the number of lanes for a complex `dtype`."""
    return SLOT_BYTES // dtype.itemsize
