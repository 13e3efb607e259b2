"""Check that what a release offered is still offered, or is named in the changelog. `record.py` adds a release."""

import json
from pathlib import Path

import numpy as np
import pytest

import frft_dask as fd
from tests.released.surface import BOUNDS, surface
from tests.support import ROOT, cli, paths_matching, store, workflow, written

INTERFACES = paths_matching(Path(__file__).parent, "*/interface.json")
RELEASES = {path.parent.name: json.loads(path.read_text()) for path in INTERFACES}
# Keywords, flags and extras that have been removed on purpose.
REMOVED = {"redo_older", "--redo-older", "fftw", "in_place", "--in-place"}

# A default that now follows from newer options. Without those it is what it was, as a test below shows.
FOLLOWING = {"search=None": "search='fast'"}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.fixture(params=sorted(RELEASES))
def released(request):
    return RELEASES[request.param]


@pytest.mark.parametrize("name", sorted(REMOVED))
def test_the_changelog_names_what_was_removed(name):
    assert f"`{name}`" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_calls_still_work(released, today):
    for name, old in released["python"].items():
        new = today["python"][name]
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        kept = {keyword for keyword in old["keyword"] if keyword.partition("=")[0] not in REMOVED}
        assert kept <= {*(FOLLOWING.get(keyword, keyword) for keyword in new["keyword"]), *new["positional"]}, name
        added = {*new["positional"], *new["keyword"]} - {*old["positional"], *old["keyword"]}
        assert all("=" in each for each in added), f"{name} has a new argument without a default"
        assert set(old["bases"]) <= set(new["bases"]), name


@pytest.mark.parametrize("function", [fd.find_chirps, fd.remove_chirps, fd.separate_chirps])
def test_the_search_is_fast_by_default(function):
    x = np.random.default_rng(0).normal(size=40_000)
    x[9000:11000] += 5 * np.cos(2e-4 * np.arange(2000) ** 2)

    def rates(**options):
        found = function(x, **options)
        return (found if function is fd.find_chirps else found[1]).rate.tolist()

    assert rates() == rates(search="fast") != rates(search="screened")


def assert_still_accepted(place, old, new):
    assert set(old["accepts"]) <= set(new["accepts"]), place
    assert old["required"] or not new["required"], place
    assert old["required"] or new.get("default") == old.get("default"), place


def test_flags_still_work(released, today):
    for flag, old in released["commands"].items():
        if flag.split()[1] in REMOVED:
            continue
        new = today["commands"][flag]
        assert_still_accepted(flag, old, new)
        assert (new["form"], new["many"]) == (old["form"], old["many"]), flag
    old_commands = {flag.split()[0] for flag in released["commands"]}
    for flag in today["commands"].keys() - released["commands"].keys():
        assert flag.split()[0] not in old_commands or not today["commands"][flag]["required"], flag


def test_yaml_keys_still_work(released, today):
    for key, old in released["yaml"].items():
        new = today["yaml"][key]
        assert_still_accepted(key, old, new)
        # A list's bounds do not bind where only now a list is accepted.
        for bound in {name for name in BOUNDS if name in new and ("array" in old["accepts"] or "Items" not in name)}:
            assert new[bound] <= old[bound] if "min" in bound.lower() else new[bound] >= old[bound], (key, bound)
    for key in today["yaml"].keys() - released["yaml"].keys():
        assert key.rpartition(".")[0] not in released["yaml"] or not today["yaml"][key]["required"], key


def test_extras_still_install(released, today):
    assert set(released["extras"]) - REMOVED <= set(today["extras"])


def test_commands_still_print_their_keys(released, tmp_path):
    np.save(tmp_path / "in.npy", np.ones((2, 16, 16)))
    path, result = written(tmp_path / "w.yaml", workflow(tmp_path, ["find_chirps"])), tmp_path / "out.zarr"
    arguments = {
        "ingest": [tmp_path / "in.npy", tmp_path / "in.zarr", "--axes", "1,2", "--spacing", 2],
        "clean": [tmp_path / "in.npy", "--out", tmp_path / "clean"],
        "plan": [path],
        "run": [path],
        "export": [result, tmp_path / "table.csv"],
    }
    for command, keys in released["printed"].items():
        assert set(keys) <= set(cli(command, *arguments.get(command, [result]), "--json")), command


def test_settings_keep_their_keys(tmp_path):
    store(tmp_path / "in.zarr", np.ones((2, 16)))
    (pem := tmp_path / "any.pem").touch()
    tls = dict.fromkeys(["ca_file", "cert", "key"], str(pem))
    config = {"scheduler": "sync", "workers": 1, "memory": "1GiB", "timeout": 5, "cache": str(tmp_path), "tls": tls}
    assert fd.run(workflow(tmp_path, [{"save": "y"}]), config=config).units_computed == 1


def test_the_version_is_above_every_recorded_one():
    """Workers are told apart by their version, so changed code must not pass for a release."""

    def numbers(version):
        return [int(part) for part in version.split(".")]

    assert numbers(fd.__version__) > max(map(numbers, RELEASES))
