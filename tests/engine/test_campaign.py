"""Run a slice of `make campaign`, which injects faults into jobs and checks their results."""

import subprocess
import sys

from tests.campaign.faults import FAULTS
from tests.support import ROOT


def test_a_slice_of_the_campaign_with_one_fault_of_each_kind():
    words = [sys.executable, "-m", "tests.campaign", "--faults", str(len(FAULTS))]
    outcome = subprocess.run(words, cwd=ROOT, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    assert outcome.stdout.count("| 1 |") == len(FAULTS)
