"""Keep PyTorch to one thread in the tests of the array functions."""

import sys

import pytest


@pytest.fixture(autouse=True)
def _one_thread_for_torch():
    """Limit PyTorch to one thread. On these small tensors further ones only spin, which triples the processor time."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
