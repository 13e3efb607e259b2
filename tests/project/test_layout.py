"""A name means one thing. `lint-imports` checks the layers."""

import re
from collections import Counter

from tests.support import ROOT

MODULES = [path for path in (ROOT / "frft_dask").rglob("*.py") if not path.stem.startswith("__")]


def repeated(names):
    """Those that differ by no more than an underscore or a plural."""
    return [name for name, count in Counter(name.strip("_").removesuffix("s") for name in names).items() if count > 1]


def test_no_two_modules_share_a_name():
    assert repeated(path.stem for path in MODULES) == []


def test_no_two_classes_share_a_name():
    assert repeated(name for path in MODULES for name in re.findall(r"^class (\w+)", path.read_text(), re.M)) == []


def test_the_design_page_names_only_files_that_exist():
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/design.md").read_text("utf-8"))
    assert len(named) > 20
    assert [name for name in named if not any((top / name).exists() for top in (ROOT, ROOT / "frft_dask"))] == []
