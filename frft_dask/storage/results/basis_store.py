"""Store eigenbases as plain numbers behind a checksum, so that a damaged copy is noticed and nothing is unpickled."""

import contextlib
import io
from dataclasses import dataclass

import numpy as np
import xxhash

from frft_dask.common import machine
from frft_dask.storage.files import Files
from frft_dask.storage.places import files_at
from frft_dask.storage.results.result_store import BASES
from frft_dask.transforms.bases.basis import Basis, Fold
from frft_dask.transforms.bases.library import BasisKey

# Raise this when a basis changes, so that older copies are ignored.
_REVISION = 1
_DIGEST_BYTES = 16


def _name(key: BasisKey) -> str:
    return f"{key.method}-{key.n}-{key.approx_order or 'exact'}-r{_REVISION}.basis"


def _digest(key: BasisKey, payload: memoryview) -> bytes:
    return xxhash.xxh3_128_digest(payload, seed=xxhash.xxh3_64_intdigest(_name(key).encode()))


def _serialise(key: BasisKey, basis: Basis) -> memoryview:
    stream = io.BytesIO()
    stream.write(bytes(_DIGEST_BYTES))
    for array in (np.array(basis.fold.between), *basis.halves, *basis.indices):
        np.save(stream, array, allow_pickle=False)
    content = stream.getbuffer()
    content[:_DIGEST_BYTES] = _digest(key, content[_DIGEST_BYTES:])
    return content


def _parse(key: BasisKey, content: bytes) -> Basis:
    stream = io.BytesIO(content)
    stream.seek(_DIGEST_BYTES)
    between, *arrays = (np.load(stream, allow_pickle=False) for _ in range(5))
    for array in arrays:
        array.flags.writeable = False
    return Basis(Fold(key.n, bool(between)), (arrays[0], arrays[1]), (arrays[2], arrays[3]))


@dataclass(frozen=True)
class BasisStore:
    """A basis store keeps eigenbases in the host's cache folder.

    On a cluster it also keeps them in the job's output, which every worker can reach.
    """

    cache: str | None
    job: Files | None

    def _places(self, key: BasisKey) -> list[tuple[Files, str]]:
        cached = (files_at(self.cache or str(machine.cache_folder())), f"bases/{_name(key)}")
        return [cached, (self.job, f"{BASES}/{_name(key)}")] if self.job else [cached]

    def _fetch(self, key: BasisKey, everywhere: bool) -> tuple[bytes, bool]:
        """Return an intact copy of the stored basis, and whether it had to be built.

        The places that were found to lack one get it. Without `everywhere`, the search ends at the first copy.
        """
        content = None
        lacking = []
        for files, name in self._places(key):
            if content is None or everywhere:
                stored = None
                with contextlib.suppress(PermissionError):
                    stored = files.read(name)
                if stored and stored[:_DIGEST_BYTES] == _digest(key, memoryview(stored)[_DIGEST_BYTES:]):
                    content = stored
                else:
                    lacking.append((files, name))
        built = content is None
        content = content or bytes(_serialise(key, key.build()))
        for files, name in lacking:
            if files is self.job:
                files.write(name, content)
            else:
                with contextlib.suppress(OSError):  # A cache folder that cannot be written only costs time.
                    files.write(name, content)
        return content, built

    def provide(self, key: BasisKey) -> bool:
        """Make sure that every worker will find the basis. Return whether it had to be built."""
        return self._fetch(key, everywhere=True)[1]

    def load(self, key: BasisKey) -> tuple[Basis, bool]:
        """Return the basis, and whether it had to be built."""
        content, built = self._fetch(key, everywhere=False)
        return _parse(key, content), built
