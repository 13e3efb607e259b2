"""Check that text in Unicode or in Windows' code page is read, and written back as it was."""

from dataclasses import replace

import numpy as np
import pytest

from frft_dask.formats.opening import open_recording
from frft_dask.formats.recording import ReaderOptions
from frft_dask.formats.rewriting import table_files

ENCODINGS = [("cp1252", "")] + [
    (encoding, mark) for encoding in ("utf-8", "utf-16-le", "utf-16-be") for mark in ("", "\ufeff")
]


@pytest.mark.parametrize(("encoding", "mark"), ENCODINGS)
def test_a_short_table_is_written_back_byte_for_byte(tmp_path, encoding, mark):
    text = mark + "sep=;\r\nt (µs);Zähler (°C)\r\n0;1.5\r\n2;2.5\r\n"
    (source := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    with open_recording(source, ReaderOptions()) as table:
        assert (table.attrs["sample_rate"], table.attrs["units"]) == (500_000, "°C")
        table_files.rewrite(replace(table, read=np.array([1.5, 7.25]).__getitem__), source, tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_bytes() == text.replace("2.5", "7.25").encode(encoding)


@pytest.mark.parametrize(("encoding", "minus"), [("utf-8", "\u2212"), ("cp1252", "-")])
def test_a_long_table_whose_first_odd_character_comes_late(tmp_path, encoding, minus):
    content = (f"x,remark\n{('0.5,' + 'fine ' * 40 + chr(10)) * 6000}{minus}1.5,20 °C\n").encode(encoding)
    (source := tmp_path / "a.csv").write_bytes(content)
    with open_recording(source, ReaderOptions()) as table:
        np.testing.assert_array_equal(table.whole(), [0.5] * 6000 + [-1.5])
        table_files.rewrite(table, source, tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_bytes() == content


@pytest.mark.parametrize(("encoding", "mark"), ENCODINGS)
def test_labviews_text(tmp_path, encoding, mark):
    head = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\tOne\n***End_of_Header***\t\n\t\n"
    segment = "Channels\t1\t\nSamples\t2\t\nY_Unit_Label\tµV\t\nX0\t0\t\nDelta_X\t0.5\t\n***End_of_Header***\t\t\n"
    text = mark + head + segment + "X_Value\tA\tComment\n0\t1.5\n0.5\t2.5\n"
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    with open_recording(tmp_path / "a.txt", ReaderOptions()) as table:
        assert (list(table.whole()), table.attrs) == ([1.5, 2.5], {"sample_rate": 2, "units": "µV"})
