"""Run the quick part of `make score`, which judges accuracy alone."""

import subprocess
import sys

import pytest

from tests.support import ROOT


def score(*flags):
    words = [sys.executable, "-m", "scorecard", "--quick", "--seed", "1", *flags]
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.timeout(1200)  # This is the longest test, and a busy machine takes several times as long.
def test_no_figure_is_worse_than_the_baseline():
    outcome = score()
    assert outcome.returncode == 0, outcome.stdout[-2000:] + outcome.stderr


def test_a_worse_search_fails():
    outcome = score("--only", "an echo at 3 cells", "--set", "suspicion=0")
    assert outcome.returncode == 1 and "(WORSE)" in outcome.stdout, outcome.stdout + outcome.stderr
