"""Test the reading of files from a web server, which may ignore ranges."""

import functools
import http.server
import re
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile
import zarr

import frft_dask as fd
from frft_dask.formats import fetching
from frft_dask.storage.places import files_at

SAMPLES = np.random.default_rng(0).integers(-30_000, 30_000, 400_000, np.int16)


class IgnoringRanges(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class HonouringRanges(IgnoringRanges):
    def do_GET(self):
        path = Path(self.translate_path(self.path))
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers["Range"] or "")
        if not (wanted and path.is_file()):
            return super().do_GET()
        content = path.read_bytes()
        span = slice(int(wanted[1]), int(wanted[2] or len(content)) + 1) if wanted[1] else slice(-int(wanted[2]), None)
        start, stop, _ = span.indices(len(content))
        self.send_response(206 if start < stop else 416)
        self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(content)}")
        self.send_header("Content-Length", str(stop - start))
        self.end_headers()
        self.wfile.write(content[span])


@pytest.fixture(params=[IgnoringRanges, HonouringRanges])
def url(request, tmp_path):
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(request.param, directory=tmp_path)
    ) as server:
        server.handle_error = lambda *_: None  # The client hangs up on a file that it has.
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def saved(folder, **given):
    flow = {"input": given, "steps": [{"save": "x"}], "output": {"path": str(folder / "out.zarr")}}
    return fd.open_result(fd.run(flow, overwrite=True).output)


def test_every_kind_of_range(tmp_path, url):
    files = files_at(url)
    for content in (bytes(range(100)), bytes(range(50, 170))):
        (tmp_path / "a").write_bytes(content)
        for span in (slice(0, 5), slice(10, 110), slice(10, None), slice(-7, None), slice(200, 300), slice(None)):
            assert files.read("a", span) == content[span]
    assert files.read("missing", slice(0, 5)) is None


def test_sound_and_a_file_that_comes_in_pieces(tmp_path, url, monkeypatch):
    monkeypatch.setattr(fetching, "_FETCHED_AT_ONCE", 300_000)
    soundfile.write(tmp_path / "a.wav", SAMPLES, 8000)
    np.save(tmp_path / "b.npy", SAMPLES)
    result = saved(tmp_path, files=[f"{url}/a.wav", f"{url}/b.npy"])
    np.testing.assert_array_equal(result.array("x", "a.wav"), SAMPLES / 32768)
    np.testing.assert_array_equal(result.array("x", "b.npy"), SAMPLES)


@pytest.mark.parametrize("index_at", ["start", "end"])
def test_parts_of_shards(tmp_path, url, index_at):
    values, shards = SAMPLES[:512].reshape(8, 64), {"shape": (8, 64), "index_location": index_at}
    zarr.create_array(
        tmp_path / "in.zarr", data=values, chunks=(1, 64), shards=shards, dimension_names=("ping", "time")
    )
    result = saved(tmp_path, path=f"{url}/in.zarr", select={"ping": [3, 6]})
    np.testing.assert_array_equal(result.array("x"), values[3:6])


def test_a_local_folder_named_like_the_protocol(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("httpdata").mkdir()
    soundfile.write("httpdata/a.wav", SAMPLES[:100], 8000)
    shutil.copyfile("httpdata/a.wav", "httpdata/b.wav")
    assert len(saved(tmp_path, files="httpdata/*.wav").files) == 2
