import gc
import sys
import threading

import pytest
from distributed import Client

import frft_dask as fd
from frft_dask.storage.retry import patiently
from tests.oracles import noise
from tests.support import store, workflow


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="later Pythons collect no garbage within that call")
def test_a_worker_that_others_started_survives_its_profiler(tmp_path, processes):
    def look_at_frames_among_garbage():
        """What the profiler does, at the worst moment. Unguarded, this never returns."""
        gc.disable()
        for _ in range(20):
            cycle = [threading.local()]
            cycle.append(cycle)
            del cycle
            gc.set_threshold(1)
            (lambda: (gc.enable(), sys._current_frames(), gc.disable()))()
        gc.set_threshold(700)
        gc.enable()
        return "alive"

    address, _ = processes.scheduler()
    processes.worker(address)
    store(tmp_path / "in.zarr", noise((4, 32)))
    fd.run(workflow(tmp_path, [{"save": "y"}]), scheduler=address)
    with Client(address) as client:
        assert client.submit(look_at_frames_among_garbage).result(timeout=30) == "alive"


def test_retries_leave_no_thread_locals_for_the_collector():
    failures = [FileNotFoundError(), ConnectionError(), TimeoutError()]

    @patiently
    def read():
        if failures:
            raise failures.pop()
        return 7

    def thread_locals():
        return sum(type(each) is threading.local for each in gc.get_objects())

    gc.disable()
    try:
        before = thread_locals()
        with pytest.raises(FileNotFoundError):
            read()
        assert [read() for _ in range(20)] == [7] * 20
        assert thread_locals() <= before
    finally:
        gc.enable()
