"""Check the figures that a page of the manual states against those that its example produces.

Each function in `FIGURES` is called in the folder where the page's example has just run, and returns what the example
produced. The expected values are read from the page alone, so a change to the page and one to the product both fail.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.ndimage
import scipy.signal
import soundfile

import frft_dask as fd
from tests.support import arrays_of

_CODE_BLOCK = re.compile(r"```(\S*)\n(.*?)```", re.S)
_INLINE_CODE_OR_LINK_TARGET = re.compile(r"`[^`]*`|\]\([^)]*\)")
# "One" is left out, since it is mostly a pronoun.
_NUMBER_WORDS = ["two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"]
_DIGITS_OF_WORDS = {word: str(value) for value, word in enumerate(_NUMBER_WORDS, start=2)}
_NUMBER = re.compile(rf"(?<![\w.])(?:-?\d+(?:\.\d+)?|{'|'.join(_NUMBER_WORDS)})(?!\w)")


def blocks(page):
    """Return the language and the text of each of a page's code blocks that the tests can run.

    A block marked `text` needs a cluster or a tool that is not here. `make` is what runs these tests.
    """
    return [
        (language, text)
        for language, text in _CODE_BLOCK.findall(page.read_text("utf-8"))
        if language in ("sh", "yaml", "python") and not text.startswith("make ")
    ]


def script_of(page):
    """Return a page's blocks of Python as one script."""
    return "".join(text for language, text in blocks(page) if language == "python")


def _variables_of(page):
    """Run a page's script in this process, and return its variables. This suits only a quick one."""
    variables = {}
    exec(script_of(page), variables)
    return variables


def _readme(page):
    best = _variables_of(page)["best"]
    return {"the rate": best.rate, "the order": best.order}


def _collections(page):
    return {f"the column {name}": name for name in fd.open_result("collection.zarr").files.columns}


def _python_workflows(page):
    arrays = arrays_of("chirps.zarr").keys() - {"time"}
    return {f"the array {name}": name for name in arrays}


def _calls(page):
    sound = soundfile.info("cleaned.wav")
    # The page gives a round figure. A call's tapered ends are measured a little short.
    milliseconds = round(1000 * pd.read_csv("calls.csv").duration.median(), -1)
    return {
        "the recording's seconds": sound.duration,
        "a call's milliseconds": milliseconds,
        "a call's samples": milliseconds / 1000 * sound.samplerate,
    }


def _fringes(page):
    return {"the number of cleaned files": len(list(Path("quick/cleaned").glob("*.png")))}


def _holograms(page):
    particles = pd.read_csv("particles.csv")
    without_the_limit = ["steps.2.sweep.min_snr_db=null", "output.path=with-traces.zarr"]
    rows = fd.open_result(fd.run("particles.yaml", overrides=without_the_limit).output).table()
    traces = rows.nsmallest(len(rows) - len(particles), "snr_db")
    sharp = arrays_of("specks.zarr")["sharp"]
    _, speck_count = scipy.ndimage.label(sharp[0] < 0.5 * np.median(sharp[0]))
    return {
        "the number of frames": particles.file.nunique(),
        "the particles in a frame": len(particles) / particles.file.nunique(),
        "the decibels from particles to traces": particles.snr_db.median() - traces.snr_db.median(),
        "the number of sharp images": len(sharp),
        "the specks in an image": speck_count,
    }


def _radar(page):
    profiles_db = _variables_of(page)["after"]
    profile_db = np.median(profiles_db, axis=0)
    targets, _ = scipy.signal.find_peaks(profile_db, height=np.median(profile_db) + 15)
    return {"the number of ramps": len(profiles_db), "the number of targets": len(targets)}


def _smeared_radar(page):
    result = fd.open_result("ship.zarr")
    pulse_count = result.array("sharp").shape[1]
    table = result.table()
    # The order a focuses the rate tan((a - 1) pi / 2) * sample_rate^2 / n.
    pulse_rate = np.sqrt(table.rate[0] * pulse_count / np.tan((table.order[0] - 1) * np.pi / 2))
    return {"the number of lines": len(table), "the pulses a second": pulse_rate}


FIGURES = {
    "README.md": _readme,
    "collections.md": _collections,
    "python-workflows.md": _python_workflows,
    "calls.md": _calls,
    "fringes.md": _fringes,
    "holograms.md": _holograms,
    "radar.md": _radar,
    "smeared-radar.md": _smeared_radar,
}


def _numbers_in(text):
    """Return the numbers of a text, each as its digits."""
    return [_DIGITS_OF_WORDS.get(number, number) for number in _NUMBER.findall(text.lower())]


def _agrees(digits, value):
    """Tell whether `value` rounds to the number that is written as `digits`."""
    decimals = len(digits.partition(".")[2])
    return float(digits) == round(float(value), decimals)


def assert_page_states_its_figures(page):
    """Check that a page states each figure that its example has produced, and that its comments state no other.

    A number may stand anywhere in the prose or in a comment, in digits or as a word, and serves one figure only. A name
    must stand in a comment.
    """
    figures = FIGURES[page.name](page) if page.name in FIGURES else {}
    comments = "\n".join(comment for _, text in blocks(page) for comment in re.findall(r"#.*", text))
    prose = _INLINE_CODE_OR_LINK_TARGET.sub(" ", _CODE_BLOCK.sub(" ", page.read_text("utf-8")))
    unclaimed = _numbers_in(comments) + _numbers_in(prose)
    claimed = []
    for meaning, value in figures.items():
        if isinstance(value, str):
            assert value in re.findall(r"[\w/]+", comments), f"No comment in {page.name} names {meaning}."
            continue
        agreeing = [digits for digits in unclaimed if _agrees(digits, value)]
        assert agreeing, f"The example gives {value} for {meaning}, which {page.name} does not state."
        unclaimed.remove(agreeing[0])
        claimed.append(agreeing[0])
    for digits in _numbers_in(comments):
        assert digits in claimed, f"A comment in {page.name} states {digits}. Correct it, or add it to FIGURES."
