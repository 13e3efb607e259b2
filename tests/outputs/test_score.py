"""Test `score`, the marks on the report's page, and one Raven table for all files."""

import numpy as np
import pandas as pd
import pytest
import soundfile
from scipy.optimize import linear_sum_assignment

import frft_dask as fd
from frft_dask.outputs.matching import match_rows
from tests.oracles import noise, pulse
from tests.support import cli

RATE = 8000
# In each file: the start of each chirp, which lasts 0.1 s, and its amplitude.
CHIRPS = {"a.wav": [(0.2, 0.5), (0.6, 0.4), (1.0, 0.02)], "night 2/b.wav": [(0.3, 0.3)], "quiet.wav": []}
# The faintest chirp has no mark, the mark at 1.5 s has no chirp, and that in b.wav covers a third of its chirp.
MARKS = {"a.wav": [(0.2, 0.3), (0.61, 0.72), (1.5, 1.6)], "night 2/b.wav": [(0.3, 0.333)]}
HEAD = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)"


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("score") / "in/night 2").mkdir(parents=True)
    for seed, (name, chirps) in enumerate(CHIRPS.items()):
        n = (2 + seed) * RATE
        x = sum(
            (pulse(n, 2e-4, 0.25, size, 0, int(start * RATE), 800) for start, size in chirps), 0.005 * noise(n, seed)
        )
        soundfile.write(folder.parent / name, x.real, RATE)
    fd.find(folder.parent, out := folder.parents[1] / "found", duration=(0.05, 0.3), gap=0.05)
    return out


def as_csv(folder, separator=",", decimal=".", encoding="utf-8", prefix=""):
    rows = [(prefix + name, *mark) for name, marks in MARKS.items() for mark in marks]
    table = pd.DataFrame(rows, columns=["file", "start_time", "end_time"])
    table.to_csv(path := folder / "marks.csv", sep=separator, decimal=decimal, encoding=encoding, index=False)
    return path


def as_raven(folder):
    for name, marks in MARKS.items():
        views = [
            f"{j}\t{view}\t1\t{a}\t{b}\t0\t4000" for j, (a, b) in enumerate(marks) for view in ("Waveform 1", "S 1")
        ]
        path = folder / name.rpartition("/")[2].replace(".wav", ".Table.1.selections.txt")
        path.write_bytes("\r\n".join([HEAD, *views, ""]).encode())
    return folder


def as_one_raven_table(folder):
    rows = [
        f"{j}\tS 1\t1\t{a + 9 * j}\t{b + 9 * j}\t0\t4000\t{name.rpartition('/')[2]}\t{a}"
        for j, (name, marks) in enumerate(MARKS.items())
        for a, b in marks
    ]
    (path := folder / "all.txt").write_text("\n".join([f"{HEAD}\tBegin File\tFile Offset (s)", *rows]))
    return path


def as_audacity(folder):
    (folder / "a.txt").write_text("".join(f'{a}\t{b}\t"Kauz é\n\\\t100\t200\n' for a, b in MARKS["a.wav"]), "cp1252")
    (folder / "b.wav.txt").write_text("0,3\t0,333\t\n")
    return folder


@pytest.mark.parametrize(
    "write",
    [
        as_csv,
        lambda folder: as_csv(folder, ";", ",", "utf-8-sig"),
        lambda folder: as_csv(folder, "\t", ".", "utf-16", "C:\\survey\\"),
        as_raven,
        as_one_raven_table,
        as_audacity,
    ],
)
def test_every_form_of_labels_gives_the_same_score(tmp_path, found, write):
    labels = write(tmp_path)
    score = fd.score(found / "result.zarr", labels)
    assert (score.recall, score.precision, score.f1, score.best_f1) == (3 / 4, 3 / 4, 3 / 4, 6 / 7)
    assert score.missed[["file", "start_time"]].values.tolist() == [["a.wav", 1.5]]
    assert list(score.false.file) == ["a.wav"] and score.false.start_time[0] == pytest.approx(1, abs=0.01)
    snrs = np.sort(pd.read_csv(found / "chirps.csv").snr_db)
    assert snrs[0] < score.best_min_snr_db <= snrs[1]
    assert fd.score(fd.open_result(found / "result.zarr"), labels, min_overlap=0.5).recall == 2 / 4


def test_the_command_tells_the_figures_and_the_misses(tmp_path, found):
    said = cli("score", found, labels := as_csv(tmp_path))
    for words in ("Recall:    0.75 (3 of 4 marks)", "F1 is best, 0.86", "1 in a.wav at 1.500 s", "2 of 3 files"):
        assert words in said
    facts = cli("score", found, labels, "--json", "--min-overlap", "0.5")
    assert facts["f1"] == 0.5 and [mark["start_time"] for mark in facts["missed"]] == [1.5, 0.3]


def test_an_empty_table_says_that_a_file_has_no_calls(tmp_path, found):
    (tmp_path / "a.txt").write_text("")
    (tmp_path / "quiet.Table.1.selections.txt").write_text(HEAD + "\n")
    score = fd.score(found, tmp_path)
    assert (score.marks, score.rows, score.f1, score.best_min_snr_db) == (0, 3, 0, None)
    assert "F1:        0.00" in str(score)
    fd.report(found / "result.zarr", tmp_path / "page.html", labels=tmp_path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("file,start_time,end_time\nother.wav,1,2\n", "The labels are of other.wav"),
        ("file,start_time,end_time\na.wav,2,1\n", "mark 1 lacks a time, or ends before"),
        ("file,start_time,end_time\na.wav,1,\n", "mark 1 lacks a time"),
        ("file,start_time\na.wav,1\n", "cannot be read as labels"),
        ("file,onset,offset\na.wav,1,2\n", "cannot be read as labels"),
        ("1\t2\tcall\n", "Name each table after its sound"),
        (f"{HEAD}\tBegin File\n1\tS\t1\t0\t1\t0\t1\ta.wav\n2\tS\t1\t2\t3\t0\t1\tb.wav\n", "File Offset"),
    ],
)
def test_bad_labels_name_their_remedy(tmp_path, found, text, words):
    (tmp_path / "marks.txt").write_text(text)
    assert words in cli("score", found, tmp_path / "marks.txt", status=2)


def test_the_matching_is_the_largest_for_every_number_of_rows():
    rng = np.random.default_rng(0)
    for least in (0, 0.3) * 20:
        rows, marks = (np.cumsum(rng.uniform(0, (10, 2), (count, 2)), axis=1) for count in rng.integers(1, 15, 2))
        shared = np.minimum(rows[:, 1:], marks[:, 1]) - np.maximum(rows[:, :1], marks[:, 0])
        union = np.maximum(rows[:, 1:], marks[:, 1]) - np.minimum(rows[:, :1], marks[:, 0])
        allowed, mark_of = shared > least * union, match_rows(rows, marks, least)
        assert (
            len(set(mark_of[mark_of >= 0]))
            == (mark_of >= 0).sum()
            == allowed[range(len(rows)), mark_of][mark_of >= 0].sum()
        )
        for count in range(1, len(rows) + 1):
            assert (mark_of[:count] >= 0).sum() == allowed[linear_sum_assignment(~allowed[:count])].sum()


def test_marks_on_one_channel_score_that_channel_after_a_crop(tmp_path):
    x = np.stack([pulse(8000, 2e-4, 0.25, 0.5, 0, start, 800).real for start in (2000, 6000)], axis=1)
    soundfile.write(tmp_path / "s.wav", x + 0.005 * noise((8000, 2)).real, RATE)
    steps = [{"crop": [1000, None]}, "find_chirps"]
    output = fd.run({"input": {"files": tmp_path / "s.wav"}, "steps": steps, "output": {"path": tmp_path / "o"}}).output
    (tmp_path / "mine.txt").write_text(f"{HEAD}\n1\tS\t2\t0.75\t0.85\t0\t1\n")
    assert fd.score(output, tmp_path / "mine.txt", min_overlap=0.9).f1 == 1


def test_the_page_draws_the_marks_beside_the_rows(tmp_path, found):
    cli("report", found / "result.zarr", page := tmp_path / "page.html", "--labels", as_csv(tmp_path))
    assert all(words in page.read_text() for words in ("3 of 4 marks", "Marks and rows in a.wav", "in night 2/b.wav"))


def test_one_raven_table_holds_all_files(tmp_path, found):
    path = tmp_path / "all.txt"
    assert fd.export(found / "result.zarr", path, format="raven", distinct=True).rows == 4
    table = pd.read_csv(path, sep="\t")
    assert list(table.Selection) == [1, 2, 3, 4] and list(table["Begin File"]) == ["a.wav"] * 3 + ["b.wav"]
    np.testing.assert_allclose(table["File Offset (s)"], [0.2, 0.6, 1, 0.3], atol=0.01)
    np.testing.assert_allclose(table["Begin Time (s)"] - table["File Offset (s)"], [0, 0, 0, 2], atol=1e-8)
    assert table["Begin Path"][3] == str(found.parent / "in/night 2/b.wav")
    assert fd.score(found, path, min_overlap=0.99).f1 == 1
    assert "Name a folder" in cli("export", found / "result.zarr", tmp_path / "b.txt", "--format", "audacity", status=2)
