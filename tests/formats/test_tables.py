"""Test `ingest` on text tables, as people and instruments write them."""

import numpy as np
import pandas as pd
import pytest

from frft_dask.formats.text import parsing

TABLE = "time (ms),a,b\n0,0.5,-1.25\n2,1000000,48000\n4,3.5,4\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        ("Mesure d'été, 2024\n" + TABLE).encode("cp1252"),
        *(
            text.encode()
            for text in [
                TABLE.replace("\n", "\r\n"),
                TABLE.replace("\n", "\r"),
                TABLE.replace("\n", "\n\n,,\n"),
                TABLE.replace("\n", ",\n"),
                TABLE.replace(",", "\t"),
                TABLE.replace(",", ", "),
                TABLE.replace(" (ms)", "_ms").replace(",", "   "),
                TABLE.replace(",", ";").replace(".", ","),
                "sep=;\nRun 7;;\n\n" + TABLE.replace(",", ";").replace(".", ","),
                TABLE.replace("0.5", '"0,5"').replace("-1.25", '"-1,25"').replace("3.5", '"3,5"'),
                TABLE.replace("1000000", "1e6").replace("48000", "48_000").replace("-", "\u2212"),
                "site,time (ms),a,b,remark\nnorth,0,0.5,-1.25,ok\nnorth,2,1000000,48000,\nsouth,4,3.5,4,gain low\n",
                "# made today\n# " + TABLE,
                ",time (ms),a,b\n0,0,0.5,-1.25\n1,2,1000000,48000\n2,4,3.5,4",
            ]
        ),
    ],
)
def test_tables_as_people_save_them(tmp_path, ingested, content):
    (tmp_path / "t.csv").write_bytes(content)
    got = ingested(tmp_path / "t.csv")
    np.testing.assert_array_equal(got, [[0.5, 1e6, 3.5], [-1.25, 48e3, 4]])
    assert (got.sample_rate, list(got.channel)) == (500, ["a", "b"])


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("I,Q\n1,2\n3,4\n", [], [1 + 2j, 3 + 4j]),
        ("1,5\n2,25\n", ["--decimal", ","], [1.5, 2.25]),
        ("1,5\n2,25\n", ["--delimiter", ","], [[1, 2], [5, 25]]),
        ("1,-5\n2,25\n", [], [[1, 2], [-5, 25]]),
        ("1;\n2;7\n;8\n", [], [[1, 2, np.nan], [np.nan, 7, 8]]),
        ("t,a,b\n0,1,\n1,2,\n", [], [[1, 2], [np.nan, np.nan]]),
        ("1 2 3 4\n", [], [1, 2, 3, 4]),
        ('x\n""\n1.5\n""\n2.5\n', [], [np.nan, 1.5, np.nan, 2.5]),
        ("x\nNA\n1.5\n2.5\n", [], [np.nan, 1.5, 2.5]),
        ("Logger 1.0\n1.5\n2.5\n", [], [1.5, 2.5]),
        ("Channel 1,Channel 2\n1.5,3\n2.5,4\n", [], [[1.5, 2.5], [3, 4]]),
        ("time,1,2\n0,1.5,3\n0.5,2.5,4\n", [], [[1.5, 2.5], [3, 4]]),
    ],
)
def test_other_tables(tmp_path, ingested, text, flags, expected):
    (tmp_path / "t.txt").write_text(text)
    np.testing.assert_array_equal(ingested(tmp_path / "t.txt", *flags), expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5\n2,25\n", "Line 1: '1,5' may be two columns"),
        ("1,500;2\n2,250;3\n", "decimals or thousands"),
        (TABLE.replace("3.5", "3.5V"), "Line 4: '3.5V' is not a number"),
        (TABLE.replace("0.5", "O.5"), "Line 2: 'O.5' is not a number"),
        (TABLE.replace("\n0,", "\n#DIV/0!,"), "Line 2: '#DIV/0!' is not a number"),
        (TABLE + "6,1\n", "Line 5 has 2 values"),
        (TABLE + "9,1,1\n", "'time (ms)' is uneven"),
        ("", "No row"),
        (TABLE.replace("3.5", "(3.5)"), "Line 4: '(3.5)' is not a number"),
        (TABLE.replace("0.5", "(0.5)"), "Line 2: '(0.5)' is not a number"),
        (TABLE.replace("\n0,", "\nabout 0,"), "Line 2: 'about 0,0.5,-1.25'"),
        (TABLE.replace("\n0,", "\nstart,"), "Line 2: 'start,0.5,-1.25'"),
        (TABLE.replace("\n0,", "\n#####,"), "Line 2: '#####,0.5,-1.25'"),
        (TABLE.replace("0.5", "overload"), "Line 2: '0,overload,-1.25'"),
        (TABLE.replace("0,0.5,-1.25", "0,0.5"), "Line 2: '0,0.5'"),
        (TABLE + "about 6,1,2\n", "Line 5: 'about 6' is not a number"),
        ("~0.0,0.5\n0.1,0.25\n0.2,0.75\n0.3,1.5\n", "Line 1: '~0.0"),
        ("0.0,overload\n0.1,0.25\n0.2,0.75\n0.3,1.5\n", "Line 1: '0.0,overload'"),
        ("n,a\n0,overload\n1,5\n2,3\n3,8\n", "Line 2: '0,overload'"),
        ("volts\n0.125*\n0.25\n0.75\n1.5\n", "Line 2: '0.125*'"),
        ("volts\nabout 0.125\n0.25\n0.75\n1.5\n", "Line 2: 'about 0.125'"),
        ("a,b\n0.5,1.5\n0.7,1.1\nerror,error\n" + "0.1,0.25\n" * 9, "Line 2: '0.5,1.5'"),
    ],
)
def test_ambiguous_and_damaged_tables(tmp_path, refused, text, words):
    (tmp_path / "t.csv").write_text(text)
    assert words in refused(tmp_path / "t.csv")


def test_a_row_that_may_be_a_setting_or_data_is_named(tmp_path, ingested):
    (tmp_path / "t.csv").write_text("Model,X\nOffset,0.5\n0.0,1.5\n0.1,0.25\n0.2,0.75\n")
    assert ingested(tmp_path / "t.csv").shape == (2, 3)
    assert "Line 2 was not read as data: 'Offset,0.5'" in ingested.said


ROWS = np.arange(60)
A, B = np.round(np.sin(0.02 * ROWS**2), 3), np.round(np.cos(0.3 * ROWS), 3)
BESIDE = [
    '"Record Length",60,"Points"',
    '"Sample Interval",2e-06,s',
    '"Trigger Point",20,"Samples"',
    '"",,',
    '"Horizontal Offset",-4e-05,s',
]


def lines(form, step=2e-6, start=-4e-5):
    """Return the rows of a table, each by the format string `form`.

    That may use the time t, the row n, the channels a and b, and the settings that stand beside a row.
    """
    beside = [*BESIDE, *[",,"] * len(ROWS)]
    return "".join(form.format(t=start + n * step, n=n, a=A[n], b=B[n], beside=beside[n]) + "\n" for n in ROWS)


def clock(form, start="2024-03-01 23:59:59.9", step="10ms"):
    moments = pd.date_range(start, periods=len(ROWS), freq=step)
    return "".join(f"{moment.strftime(form)}{a}\n" for moment, a in zip(moments, A, strict=True))


ONE, TWO = "{t:.6e},{a}", "{t:.6e},{a},{b}"
LAYOUTS = {
    "settings above": (
        "Model,MSO54\n\nWaveform Type,ANALOG\nSample Interval,2e-06\nRecord Length,60\n\nTIME,CH1,CH2\n" + lines(TWO),
        2,
    ),
    "settings beside": (lines("{beside}," + ONE), 1),
    "settings beside each channel": (lines("{beside},{t:.6e},{a},,{beside},{t:.6e},{b}"), 2),
    "settings beside, and no time": (lines("{beside},{a}"), 1),
    "a time for each channel": (
        "Memory Length,60,Memory Length,60,\n"
        "Sampling Period,2e-06,Sampling Period,2e-06,\n"
        "Waveform Data,,Waveform Data,\n" + lines(ONE + ",{t:.6e},{b},"),
        2,
    ),
    "a step among the names": ("CH1V,t0 = -4e-05, tInc = 2e-06,\n" + lines("{a:+.3E},,"), 1),
    "a step with its unit": (
        "Channel  :,CH1\nFrequency:,1.000kHz\nTime interval :,0.002000mS\n\nindex,CH1_Voltage(mV)\n" + lines("{n},{a}"),
        1,
    ),
    "a rate for each channel": (
        '"Header Size",4\n"TraceName","CH1","CH2"\n"SampleRate",500000.0,500000.0\n"HOffset",-4e-5,-4e-5\n'
        + lines(",{a},{b}"),
        2,
    ),
    "a rate with a prefix": ("Sample Rate,500kSa/s\nCH1\n" + lines("{a}"), 1),
    "a rate in a comment": ("#Device: Discovery\n#Sample rate: 5e+05Hz\n#Samples: 60\n\n" + lines("{a}"), 1),
    "names with colons": (
        "Revision:,0\nPoints:,60\nXInc:,2E-6\nXOrg:,-4E-5\nXUnits:,second\nData:\n" + lines(",{a}"),
        1,
    ),
    "units alone": ("in s,C1 in V\n" + lines(ONE), 1),
    "units in brackets": ("[s],CH1[V],CH2[V]\n" + lines(TWO), 2),
    "units after the names": ("TIME ms, IN1 V, IN2 V\n" + lines("{t:.4f}, {a}, {b}", 2e-3), 2),
    "units that we know only in part": ("x,force,strain\nsecond,kN,um/m\n" + lines(TWO), 2),
    "units between spaces": ("Time (us)  Signal (V)\n" + lines("  {t:8.1f}\t {a:8.3f} ", 2, 0), 1),
    "names in a comment": ("% Acquired today\n% Time (s), Channel 1 (V)\n" + lines("{t:.8e}, {a}"), 1),
    "no names": (lines("{t:.6e} {a}"), 1),
    "another language": ("Tiempo [\u00b5s];Se\u00f1al\n" + lines("{t};{a}", 2, 0).replace(".", ","), 1),
    "any name": ("elapsed,a,b\n" + lines(TWO), 2),
    "time last": ("a,b,elapsed\n" + lines("{a},{b},{t:.6e}"), 2),
    "an index and a time": ("No,Zeit,a\n" + lines("{n}," + ONE), 1),
    "whole ticks and a rate": ("# fs = 500 kHz\ntick,a\n" + lines("{t},{a}", 2000, 10), 1),
    "Unix microseconds": ("ts,a\n" + lines("{t},{a}", 2, 1_700_000_000_000_000), 1),
    "a coarse time": ("Time (ms),a\n" + lines("{t:.2f},{a}", 2e-3, 0), 1),
    "a footer": ("time,a\n" + lines(ONE) + "END\nChecksum,12\n", 1),
    "channel numbers above the names": ("0,1\nSecond,Volt\n" + lines(ONE), 1),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("block", [200, 1 << 20])
def test_layouts_of_instruments(tmp_path, ingested, monkeypatch, name, block):
    monkeypatch.setattr(parsing, "_BLOCK_CHARACTERS", block)
    text, channels = LAYOUTS[name]
    (tmp_path / "t.csv").write_text(text, "utf-8")
    got = ingested(tmp_path / "t.csv")
    np.testing.assert_array_equal(got, np.squeeze([A, B][:channels]))
    assert got.sample_rate == 500_000


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (clock("%Y-%m-%dT%H:%M:%S.%f+01:00,"), 100),
        (clock("%H:%M:%S.%f,"), 100),
        (clock("%M:%S.%f,", "2024-03-01"), 100),
        (clock("%d.%m.%Y %H:%M:%S.%f;"), 100),
        (clock("%m/%d/%Y %I:%M:%S %p,", "2024-03-01 23:59:30", "1s"), 1),
        (clock("%m/%d/%Y,%H:%M:%S,", "2024-03-01 23:59:30", "1s"), 1),
        (clock("%d-%b-%Y %H:%M,", "2024-03-01 23:30", "1min"), 1 / 60),
        (clock("%Y/%m/%d %H:%M:%S.%f "), 100),
        (clock("%d/%m/%y,", "2024-01-01", "1D"), 1 / 86_400),
        (lines("{t:.3f},{a}", 0.01, 1.7e9), 100),
        ("t,a\n" + lines("{t:.6f},{a}", 1 / 44_100, 0), 44_100),
    ],
    ids=lambda each: str(each)[:26],
)
def test_dates_and_clocks(tmp_path, ingested, text, rate):
    (tmp_path / "t.csv").write_text(text)
    got = ingested(tmp_path / "t.csv")
    np.testing.assert_array_equal(got, A)
    assert got.sample_rate == pytest.approx(rate, rel=1e-3 if rate > 100 else 1e-11)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,a\n" + lines("{t},{a}", 10, 0), "100 if they are milliseconds"),
        ("Sample Rate: 44,100 Hz\n" + lines("{a}"), "more than one way"),
        ("Sample Interval,10\n" + lines("{a}"), "more than one way"),
        ("Sample Rate,1000\nSample Interval,0.002\n" + lines("{a}"), "disagree"),
        ("time (ticks),a\n" + lines("{t},{a}", 10, 0), "unknown unit 'ticks'"),
        (clock("%H:%M,", step="1min"), "hours and minutes"),
        ("elapsed,a\n" + lines(ONE).replace(f"{-4e-5 + 30 * 2e-6:.6e},{A[30]}\n", ""), "uneven on line 32"),
    ],
    ids=lambda each: each[:20],
)
def test_a_guess_that_could_be_wrong_by_a_factor_is_refused(tmp_path, refused, ingested, text, words):
    (tmp_path / "t.csv").write_text(text)
    assert words in (message := refused(tmp_path / "t.csv"))
    assert "--sample-rate" in message
    got = ingested(tmp_path / "t.csv", "--sample-rate", 7)
    assert (got.sample_rate, got.ndim, got[-1]) == (7, 1, A[-1])


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (lines("{a}{b:+}i"), []),
        (lines("{a} + {b}im").replace("+ -", "- "), []),
        ("z\n" + lines("({a}{b:+}j)"), []),
        (lines("{n};{a}{b:+}i").replace(".", ","), []),
        ("t,ch1_re,ch1_im\n" + lines(TWO), []),
        ("Q [V],I [V]\n" + lines("{b},{a}"), []),
        ("t,left,right\n" + lines(TWO), ["--iq"]),
    ],
    ids=lambda each: str(each)[:20],
)
def test_complex_numbers(tmp_path, ingested, text, flags):
    (tmp_path / "t.csv").write_text(text)
    np.testing.assert_array_equal(ingested(tmp_path / "t.csv", *flags), A + 1j * B)


def test_a_signal_is_never_taken_for_the_axis_or_for_settings(tmp_path, ingested):
    (path := tmp_path / "t.csv").write_text("ramp (V),a\n" + lines("{t:.1f},{a}", 0.1, 0))
    assert ingested(path).shape == (2, 60)
    path.write_text("Baud rate: 9600\nSweep rate: 5 Hz\nT,a,t\n" + lines("{b},{a},{t:.6e}"))
    np.testing.assert_array_equal(ingested(path), [B, A])
    path.write_text("Baud rate: 9600\nSweep rate: 5 Hz\n" + lines("{a}"))
    assert "sample_rate" not in ingested(path).attrs
    path.write_text("x (mm),height\n" + lines("{t:.2f},{a}", 0.25, 0))
    assert ingested(path).attrs == {"spacing": [0.25], "spacing_unit": "mm"}


def test_a_long_table_is_read_exactly_and_a_late_fault_by_its_line(tmp_path, ingested, refused):
    x = np.random.default_rng(0).normal(size=150_000) * 1e-19
    pd.DataFrame({"time": np.arange(len(x)) / 44_100, "x": x}).to_csv(path := tmp_path / "t.csv")
    got = ingested(path)
    np.testing.assert_array_equal(got, x)
    assert got.sample_rate == 44_100
    path.write_text(path.read_text().replace("\n140000,", "\noverload\n140000,"))
    assert "Line 140002 has 1 values" in refused(path)


def test_a_folder_is_matched_by_name_and_unit(tmp_path, ingested, refused):
    (folder := tmp_path / "runs").mkdir()
    (folder / "1.csv").write_text("t,a,b\ns,V,mV\n" + lines(TWO))
    (folder / "2.csv").write_text("t,b,a\ns,mV,V\n" + lines("{t:.6e},{b},{a}"))
    np.testing.assert_array_equal(ingested(folder), [[A, B]] * 2)
    (folder / "3.csv").write_text("t,a,b\ns,V,V\n" + lines(TWO))
    assert "3.csv: Its unit is V, and that of 1.csv mV" in refused(folder)
    (folder / "3.csv").write_text("t,a,c\ns,V,mV\n" + lines(TWO))
    assert "3.csv: Its list of labels along channel is a, c" in refused(folder)
