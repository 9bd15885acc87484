"""One table, saved in every way that people save it, and damaged in every way that matters."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from qtorch.data import load_recording, read_recording
from tests.oracles import close

VALUES = np.random.default_rng(0).normal(size=(40, 4)).round(4) * [1, 10, 1000, 0.01]
EXPECTED = torch.from_numpy(VALUES)


def table(separator=",", header="w,x,y,z", row="{}", cell=repr, before="", after="", end="\n"):
    lines = [
        row.format(separator.join(cell(float(v)) for v in values), n=n, t=n / 20)
        for n, values in enumerate(VALUES)
    ]
    names = [] if header is None else [header.replace(",", separator)]
    return (before + "\n".join(names + lines) + "\n" + after).replace("\n", end)


def comma(value):
    return repr(value).replace(".", ",")


def saved(tmp_path, content):
    path = tmp_path / "recording.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


FORMS = {
    "clean": table(),
    "no header": table(header=None),
    "no last newline": table().rstrip(),
    **{f"separator {s!r}": table(s) for s in (";", "\t", " ", "   ", ", ", "|")},
    **{f"decimal comma with {s!r}": table(s, cell=comma) for s in (";", "\t", " ")},
    "quoted decimal comma": table(cell=lambda v: f'"{comma(v)}"', header='"w","x","y","z"'),
    "thousands": table(";", cell=lambda v: f"{v:,.12f}".translate(str.maketrans(",.", ".,"))),
    "exponents": table(cell=lambda v: f"{v:+.15E}".replace("-", "−")),
    **{
        encoding: table(before="Température °C\n").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")
    },
    **{f"line end {end!r}": table(end=end) for end in ("\r\n", "\r", "\n\n")},
    "titles": table(before="Run 7, site B\n\n# rate: 20\nsep=,\n"),
    "metadata as wide as the data": table(
        before="rate,gain,offset,id\n20,1.5,0,7\nscale,1,2,3\n,,,\n"
    ),
    "title and no header": table(header=None, before="Run 7,,,\nrate,20,,\n"),
    "units": table(header="z1,z2,z3,z4\nm/s,m/s,m/s,degC"),
    "commented header": table(" ", header="# w,x,y,z"),
    "numbered header": table(header="0,1,2,3"),
    "trailing separators": table(row="{},", header="w,x,y,z,"),
    "blank rows": table().replace("\n", "\n,,,\n", 9),
    "footer": table(after="\nRows,40\nEnd of log\n"),
    "dates and text": table(
        header="date,w,x,y,z,note", row='2024-01-02 10:00:{n:02},{},"ok, good"'
    ),
    "time and counter": table(header="Time (s),PacketCounter,a,b,c,d", row="{t},{n},{}"),
    "unnamed index": table(header=",a,b,c,d", row="{n},{}"),
    "calendar columns": table(header="YY,MM,DD,hh,mm,a,b,c,d", row="2024,1,2,3,{n},{}"),
    "a constant id": table(header="id,a,b,c,d", row="7,{}"),
    "channels named like clocks": table(
        header="time,sample1,frame_b,UV index,row force", row="{t},{}"
    ),
    "units in words": table(header="w,x,y,z\nseconds,degrees,knots,celsius"),
    "units of pure numbers": table(header="time,w,x,y,z\ns,1,1,1,1", row="{t},{}"),
    "semicolon comments": table(
        before=";Title, logger\n;Rate, 50,Hz\n", header=";Headers, time,w,x,y,z", row="{t},{}"
    ),
    "a longer preamble than table": table(before="".join(f"key{n}: {n}\n" for n in range(200))),
    "calibration matrices": table(before="calibration\n" + "1.0,0.5,0.25,0\n" * 8),
    "a header repeated at once": table().replace("\n", "\nw,x,y,z\n", 3),
    "final semicolons": table(row="{};"),
    "a serial monitor's stamps": table(header=None, row="12:00:{n:02}.125 -> {}"),
    "framed by STX and ETX": table(header=None, row="\x02{}\x03"),
    "tabs and quotes in a note": table(header="w,x,y,z,note", row='{},"a\tb ""c'),
    "statistics below": table(
        header="t,a,b,c,d", row="{t},{}", after="Max,1,2,3,4\nStd. Dev,1,2,3,4\nSkew,1,2,3,4\n"
    ),
    "statistics and channel numbers above": table(
        header="Time,101,102,103,104\nBest,1,2,3,4", row="10:00:{n:02},{}", after="Lag,1,2,3,4\n"
    ),
    "milliseconds beside a stamp": table(header="time,ms,a,b,c,d", row="10:00:{n:02},0,{}"),
    "tuples": table(", ", header=None, row="({})"),
    "keys before each value": "Ready\n"
    + "".join(f"y:{y}, z:{z}, w:{w}, x:{x}\n" for w, x, y, z in VALUES),
    "counter and no header": table(header=None, row="{n},{}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(tmp_path, form):
    close(read_recording(saved(tmp_path, FORMS[form])), EXPECTED, 1e-12)


def test_arrays_and_workbooks(tmp_path):
    np.save(tmp_path / "plain.npy", VALUES)
    frame = pd.DataFrame(VALUES, columns=list("wxyz"))
    np.save(tmp_path / "named.npy", frame[list("xyzw")].to_records(index=False))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame(["notes"]).to_excel(book, sheet_name="about")
        frame.to_excel(book, sheet_name="data", startrow=2, startcol=1)
    for name in ("plain.npy", "named.npy", "book.xlsx"):
        close(read_recording(tmp_path / name), EXPECTED, 1e-15)


@pytest.mark.parametrize(
    ("header", "columns", "order"),
    [
        ("qx,qy,qz,QW", None, [3, 0, 1, 2]),
        ("u,v,w,T", None, [0, 1, 2, 3]),
        ("ax,ay,az,bw", None, [0, 1, 2, 3]),
        ("x,y,z,w", ["x", "y", "z", "w"], [0, 1, 2, 3]),
        ("A (m), b ,c,d", [" B", "a", 3], [1, 0, 3]),
    ],
)
def test_order_of_columns(tmp_path, header, columns, order):
    samples = read_recording(saved(tmp_path, table(header=header)), columns)
    close(samples[:, -len(order) :], EXPECTED[:, order], 0)
    assert not samples[:, : 4 - len(order)].any()


def test_three_axes_after_a_time_stamp(tmp_path):
    text = "t,z,y,x\n" + "".join(f"{n / 10},{a},{b},{c}\n" for n, (a, b, c, _) in enumerate(VALUES))
    samples, channels = load_recording(saved(tmp_path, text))
    assert channels == ("x", "y", "z")
    close(samples[:, 1:], EXPECTED[:, [2, 1, 0]], 0)


def with_line(number, text, **options):
    lines = table(**options).split("\n")
    lines[number - 1] = text
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(9, "1,,3,4"), "line 9, column 'x': the cell is empty"),
        (with_line(2, "1,2,NaN,4"), "line 2, column 'y': 'NaN'"),
        (with_line(2, "nan,nan,nan,nan"), "line 2, column 'w'"),
        (with_line(1, "1.5,,3,4", header=None), "line 1, column '1'"),
        (with_line(1, "1.5,oops,3,4", header=None), "line 1, column '1'"),
        (with_line(3, "err,err,err,err"), "line 3, column 'w': 'err'"),
        (with_line(2, "ERR,ERR,3,4"), "line 2, column 'w': 'ERR'"),
        (with_line(2, "OVF,OVF,OVF,OVF"), "line 2, column 'w': 'OVF'"),
        (with_line(41, "ERR,ERR,ERR,4"), "line 41, column 'w': 'ERR'"),
        (with_line(20, "###### 2 3 4", separator=" "), "line 20, column 'w': '######'"),
        (with_line(20, "*****,*****,*****,*****"), "line 20, column 'w'"),
        (with_line(20, "1,2\x005,3,4"), "line 20, column 'x'"),
        (with_line(20, '1,"2,3,4'), "line 20.*cut short"),
        (with_line(20, '"~1,2,3,4'), "line 20.*cut short"),
        ("w,x,y,z\n" + "1,2,3,\n3,1,2,\n" * 9, "the column 'z' holds no numbers"),
        (
            "time,u,v,w,T\n" + "".join(f"{n},{n % 3},{n % 2},{-n},{20 + n}\n" for n in range(40)),
            "'T' only ever rises",
        ),
        (with_line(41, "1,2,3,1e999"), "line 41, column 'z'"),
        (with_line(20, "1 2 3", separator=" "), "line 20, column 'z': the row is cut short"),
        (with_line(20, "1,2,3,4,5"), "line 20.*too long"),
        (table(after="0.5,0."), "line 42, column 'z': the row is cut short"),
        (table(cell="{:.6f}".format)[:-3], "line 41.*cut short"),
        (table(header="a,b,c,d,e", row="{},-7.5"), "choose three or four columns among 0: 'a'"),
        (table(cell=comma), "decimal marks as well as separators"),
        ("a\tb\tc\n" + "1,234\t5,678\t9,012\n" * 9, "ambiguous"),
        ("", "empty"),
        ("w,x,y,z\n", "no rows of numbers"),
        (bytes(range(256)) * 9, "binary"),
        (b"PK\x03\x04 no workbook", "zip archive"),
    ],
    ids=lambda value: value if len(value) < 50 and isinstance(value, str) else "",
)
def test_damage_is_never_passed_over(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_recording(saved(tmp_path, content))


def test_gaps_on_request(tmp_path):
    path = saved(tmp_path, with_line(4, "-9999,,3,4"))
    expected = EXPECTED.clone()
    expected[2] = torch.cat([(EXPECTED[1, :2] + EXPECTED[3, :2]) / 2, torch.tensor([3, 4])])
    close(read_recording(path, missing=-9999, interpolate=True), expected)
    with pytest.raises(ValueError, match="line 4, column 'w': it holds the missing-value code"):
        read_recording(path, missing=-9999)


def test_a_gap_far_into_a_long_file_leaves_every_other_value_exact(tmp_path):
    """pandas infers a column's type a chunk at a time."""
    values = np.random.default_rng(0).normal(size=(200_000, 3))
    lines = [f"{a!r},{b!r},{c!r}\n" for a, b, c in values.tolist()]
    lines[-2], values[-2] = "nan,nan,nan\n", (values[-3] + values[-1]) / 2
    samples = read_recording(saved(tmp_path, "".join(lines)), interpolate=True)[:, 1:]
    assert np.array_equal(samples[:-2], values[:-2])
    close(samples[-2:], torch.from_numpy(values[-2:]))


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(600_000_000)
    with pytest.raises(ValueError, match="600 MB, and the limit is 500 MB"):
        read_recording(tmp_path / "huge.csv")


def test_exports_of_real_devices(public_data):
    for name, facts in json.loads((public_data / "files/expected.json").read_text()).items():
        samples = read_recording(public_data / "files" / name, list(facts["columns"].values()))
        assert len(samples) == facts["rows"]
        assert samples[0].tolist()[-len(facts["columns"]) :] == list(facts["first_row"].values())
        if name.startswith(("xio", "iaga")):
            close(read_recording(public_data / "files" / name), samples, 0)
    assert (
        len(read_recording(public_data / "files/campbell_toa5.dat", ["Ux", "Uy", "Uz", "Ts"]))
        == 296
    )
    assert len(read_recording(public_data / "files/xsens.txt", ["acc_x", "acc_y", "acc_z"])) == 295


def test_line_breaks_in_quoted_cells_make_no_rows(tmp_path):
    path = tmp_path / "notes.csv"
    text = 'note,"a\n(m/s)",b,c\n"one\n\n""two""\nthree",1.5,2,3\nfour,4,5,6\n"five\n",7,8,9\n'
    path.write_text(text)
    assert read_recording(path, ["a", "b", "c"]).tolist() == [
        [0, 1.5, 2, 3],
        [0, 4, 5, 6],
        [0, 7, 8, 9],
    ]
    path.write_text(text + "six,1,,3\n")
    with pytest.raises(ValueError, match="line 10, column 'b'"):
        read_recording(path)


def test_a_row_cut_inside_quotes_does_not_swallow_the_next(tmp_path):
    path = tmp_path / "cut.csv"
    path.write_text('time,a,b,c\n"12:00",1,2,3\n"12:0\n"12:02",4,5,6\n"12:03",7,8,9\n')
    with pytest.raises(ValueError, match=r"line 3.*cut short"):
        read_recording(path)


@pytest.mark.parametrize("negative", ["(1.5)", "1.5-"])
def test_an_accountants_negatives_do_not_hide_a_column(tmp_path, negative):
    path = tmp_path / "ledger.csv"
    path.write_text("a,b,c,d\n" + f"1,{negative},3,4\n" * 9)
    with pytest.raises(ValueError, match="line 2, column 'b'"):
        read_recording(path)


def test_columns_may_be_any_sequence_but_no_groups(tmp_path):
    path = saved(tmp_path, table())
    for columns in (pd.Index(list("xyz")), np.arange(1, 4), range(1, 4)):
        close(read_recording(path, columns)[:, 1:], EXPECTED[:, 1:], 0)
    with pytest.raises(ValueError, match="three or four names"):
        read_recording(path, [[0, 1, 2]] * 3)
