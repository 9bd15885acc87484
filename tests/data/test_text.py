"""The rule that finds a text's table, the options that overrule it, and hostile text."""

import ast
import binascii
import json
import random
import re
import tracemalloc

import numpy as np
import pytest

from qtorch.cli._parser import build_parser
from qtorch.data import load_recording
from qtorch.data._columns import choose
from qtorch.data._options import Reading
from qtorch.data._source import open_table
from tests.data.test_recordings import saved

VALUES = np.random.default_rng(3).normal(size=(24, 3)).round(3)
XYZ = ("x", "y", "z")


def text(row="{0},{1},{2}", before="x,y,z", inside=None, after=None, values=VALUES):
    rows = [
        row.format(*sample, n=n, t=n / 8, pet=("cat", "dog")[n % 2])
        for n, sample in enumerate(values.tolist())
    ]
    return "".join(f"{line}\n" for line in [before, *rows[:9], inside, *rows[9:], after] if line)


def read(tmp_path, content, columns=None, **options):
    samples, channels = load_recording(saved(tmp_path, content), columns, **options)
    return samples[:, 1:].tolist(), channels


def figures(values):
    return ",".join(f"{value:.4f}" for value in values)


TIMED, LABELLED = ("{t},{0},{1},{2}", "t,x,y,z"), ("{pet},{0},{1},{2}", "pet,x,y,z")
DOUBTFUL = {
    "a total": (text(after=f"Total,{figures(VALUES.sum(0)[1:])}\nEnd"), 26),
    "a total among labels": (text(*LABELLED, after=f"All,{figures(VALUES.sum(0))}"), 26),
    "statistics among labels": (
        text(*LABELLED, after=f"\nMittel,{figures(VALUES.mean(0))}\nSpanne,1,2,3"),
        27,
    ),
    "a total without a name": (text(*TIMED, after=f",{figures(VALUES.sum(0))}"), 26),
    "a subtotal": (text(*TIMED, inside="So far,1,2,3"), 11),
    "gains under the names": (text(before="x,y,z\nGain,2,4"), 2),
    "a rate under the names": (text(before="x,y,z\n250,,"), 2),
    "an event with a time": (text(*TIMED, inside="1.06,Lap one,,"), 11),
    "a struck-out row": (text(inside="#1.5,2.5,3.5"), 11),
    "a struck-out labelled row": (text(*LABELLED, inside="% cat,1.5,2.5,3.5"), 11),
    "a struck-out row with a label": (text("{0},{1},{2},{pet}", "x,y,z,pet", "#1,2,3,cat"), 11),
    "a start time and a rate": (text(before="1.7e9,1.7e9,1.7e9\n64,64,64"), 1),
    "wavelengths as names": (text(before="450,550,650"), 1),
    "a second table": (text(after="\np,q,r\n1,2,3\n4,5,6"), 27),
    "a narrower second table": (text(after="\np,q\n1,2\n4,5"), 28),
    "a longer second table": (text(after="a,b,c,d,e" + "\n1,2,3,4,5" * 30), 26),
    "a tie between two shapes": (text(before=None, after="\n".join(["1,2,3,4"] * 24)), 25),
    "a joined file's own metadata": (
        text(before="Take\n20,,\nx,y,z", inside="Take\n50,,\nx,y,z"),
        14,
    ),
}


@pytest.mark.parametrize("form", DOUBTFUL)
def test_a_doubtful_line_is_refused_with_an_option_that_reads_the_file(tmp_path, form):
    content, line = DOUBTFUL[form]
    with pytest.raises(ValueError, match=rf"line {line}\b") as error:
        read(tmp_path, content, interpolate=True)
    name, value = re.search(r"pass (\w+)=(\S+)", str(error.value)).groups()
    assert read(tmp_path, content, **{name: ast.literal_eval(value)})[0] == VALUES.tolist()


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        (text(before="450,550,650"), {"skiprows": 0}, 25),
        (text(*LABELLED, after=f"All,{figures(VALUES.sum(0))}"), {"skipfooter": 0}, 25),
        (text(*LABELLED, inside="*bird,1,2,3"), {"comment": ""}, 25),
        (text(after="p,q,r\n1,2,3\n4,5,6"), {"header": 25}, 2),
        (text(after="p,q,r\n1,2,3\n4,5,6"), {"skiprows": [25]}, 26),
    ],
    ids=lambda value: "" if isinstance(value, str) else str(value),
)
def test_the_other_option_of_each_error_keeps_the_line(tmp_path, content, options, rows):
    ((name, value),) = options.items()
    with pytest.raises(ValueError, match=re.escape(f"{name}={value!r}")):
        read(tmp_path, content)
    assert len(read(tmp_path, content, **options)[0]) == rows


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        (text(before="a,b,c\nx,y,z"), {"header": 0}, ("a", "b", "c")),
        (text(before="1,2,3\n\n7,8,9\nx,y,z"), {"skiprows": 2, "header": 1}, XYZ),
        (text(before="5,6,7\n4,4,4"), {"skiprows": [0], "header": 0}, ("4", "4", "4")),
        (text(before="# sun rain sleet"), {"header": 0}, ("sun", "rain", "sleet")),
        (text(before="Ann,Bob,Cy"), {"header": None}, ("column 0", "column 1", "column 2")),
        (text("{0}~{1}~{2}", "x~y~z"), {"sep": "~"}, XYZ),
        (text("{0}::{1},{2}", "x::y,z"), {"sep": "::|,"}, XYZ),
        (text("{0}~{1}~{2}", "sep=~\nx~y~z"), {}, XYZ),
        (text(before="REM x,y,z", inside="REM 1,2,3"), {"comment": "REM"}, XYZ),
        (text(before="ж,ш,я").encode("cp1251"), {"encoding": "cp1251"}, ("ж", "ш", "я")),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_options_settle_a_file_by_hand(tmp_path, content, options, names):
    assert read(tmp_path, content, **options) == (VALUES.tolist(), names)


@pytest.mark.parametrize(
    "options",
    [{"skiprows": -1}, {"skiprows": ["a"]}, {"header": True}, {"header": 99}, {"skipfooter": 1.5}]
    + [{"sep": sep} for sep in ("", "[,", ",*", 1)]
    + [{"encoding": "utf-99"}],
    ids=str,
)
def test_a_bad_option_is_named(tmp_path, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(tmp_path, text(), **options)


def test_the_command_takes_the_options_as_errors_quote_them():
    flags = ["--skiprows=[3]", "--skipfooter=2", "--header=None", "--comment=", "--sep=;"]
    options = build_parser().parse_args(["forecast", *flags])
    given = Reading(**{name: getattr(options, name) for name in Reading._fields})
    assert given == Reading(skiprows=[3], skipfooter=2, header=None, comment="", sep=";")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (text("M:x ={0:7} y ={1:7} z ={2:7}", None), XYZ),
        (text("Acc X: {0}, Acc Y: {1}, Acc Z: {2} m/s^2", "Ready"), ("X", "Y", "Z")),
        (text("y:{1} x:{0} z:{2}", ".5 z:3", "Battery: 20"), XYZ),
        (
            text('{{"ok": true, "a": {{"x": {0}, "y": {1}, "z": {2}}}}}', None),
            ("a.x", "a.y", "a.z"),
        ),
        (text("Accel: {0}, {1}, {2}", None), ("column 1", "column 2", "column 3")),
        (text(before="# " + json.dumps({"a": 1, "b": 2, "c": 3})), None),
        (text(before="Site,Lab,North\nu,v,w\nm,g,K"), ("u", "v", "w")),
        (text("{0} {1} {2}", "x y z", "Paused by user"), XYZ),
        (text("\x1b[0;32mI ({n}) imu: x={0} y={1} z={2}\x1b[0m", None), XYZ),
        (text(after="\0" * 500), XYZ),
        (text(after="(24 rows affected)"), XYZ),
        (text(*TIMED, "2024-03-01 03:20:00 Logging paused", "24 samples recorded,,,"), XYZ),
        (text(*LABELLED, inside="Paused,,,"), XYZ),
        (text(before="Operator,Jo,Smith\n\nA,B,C"), ("A", "B", "C")),
        (
            text("[2024-03-05 10:00:{n:02}.5] {0},{1},{2}", None),
            ("column 1", "column 2", "column 3"),
        ),
        (text(before="Ch: 1 (V),Ch: 2 (V),Ch: 3 (A)"), ("Ch: 1 (V)", "Ch: 2 (V)", "Ch: 3 (A)")),
        (text("{0}\t{1}\t{2}", "N\t24\t24\t\nx\ty\tz\tComment"), XYZ),
    ],
    ids=lambda value: "",
)
def test_forms_of_devices(tmp_path, content, names):
    names = names or ("column 0", "column 1", "column 2")
    assert read(tmp_path, content) == (VALUES.tolist(), names)


@pytest.mark.parametrize("row", ["{0} V,{1},{2},{0}", "12:00:{n:02}\t{0},{1},{2},{0}"])
def test_a_reading_with_text_around_it_is_not_passed_over(tmp_path, row):
    with pytest.raises(ValueError, match="line 2, column 'a'"):
        read(tmp_path, text(row, "a,b,c,d"))


def test_columns_that_end_early_are_gaps(tmp_path):
    content = text("{t},{0},{1},{2}", "fast,x,y,z") + "0.5,,,\n" * 2000
    with pytest.raises(ValueError, match="line 26, column 'x': the cell is empty"):
        read(tmp_path, content, XYZ)


def parity(body):
    return f"{np.bitwise_xor.reduce(np.frombuffer(body.encode(), np.uint8)):02X}"


@pytest.mark.parametrize("checksum", [parity, lambda b: f"{binascii.crc_hqx(b.encode(), 0):04X}"])
@pytest.mark.parametrize("damage", [("0.", "9."), ("ACC", "ACX"), ("*", "")])
def test_a_sentence_that_fails_its_checksum_is_a_gap(tmp_path, checksum, damage):
    lines = [f"${body}*{checksum(body)}" for body in text("ACC,{0},{1},{2}", None).split()]
    lines[5] = lines[5].replace(*damage)
    with pytest.raises(ValueError, match=r"line 6, .*checksum"):
        read(tmp_path, "\n".join(lines))
    filled = read(tmp_path, "\n".join(lines), interpolate=True)[0]
    assert np.allclose(filled, [*VALUES[:5], (VALUES[4] + VALUES[6]) / 2, *VALUES[6:]])


@pytest.mark.parametrize("row", ["{label},{0},{1}", "{0},a b,{label}", '"a,\nb",{label},{0}'])
@pytest.mark.parametrize(
    "labels",
    [["NA", "01", "#3", "None", "TRUE"], ["A", "1", "02", "3"], ["#1", "total"], ['"', "a"]],
)
def test_labels_stay_as_written(tmp_path, row, labels):
    if labels[0] == '"' and not row.startswith("{0}"):
        labels = ["-", "é"]
    column = row.replace("a,", "a").split(",").index("{label}")
    rows = [row.format(n + 0.5, n % 3, label=label) for n, label in enumerate(labels * 4)]
    table = open_table(saved(tmp_path, "p,q,r\n" + "\n".join(rows) + "\n"), Reading())
    assert table.cells(column) == [label.strip('"') for label in labels * 4]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("sign", "°µé€")
def test_one_sign_among_many_numbers_is_decoded(tmp_path, encoding, sign):
    content = text("{0},{1},{2},a", "x,y,z,k", f"1,2,3,{sign}", values=np.tile(VALUES, (20, 1)))
    assert open_table(saved(tmp_path, content.encode(encoding)), Reading()).cells(3)[9] == sign


def test_utf_16_without_its_mark_is_refused_with_the_option_that_reads_it(tmp_path):
    content = text().encode("utf-16-le")
    with pytest.raises(ValueError, match="encoding='utf-16-le'"):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding="utf-16-le") == (VALUES.tolist(), XYZ)


def test_bytes_of_another_code_page_leave_the_numbers_readable(tmp_path):
    content = text(before="加速度、記録\nx,y,z").encode("shift_jis")
    assert read(tmp_path, content) == (VALUES.tolist(), XYZ)


def test_a_few_wide_lines_among_short_ones_take_little_memory(tmp_path):
    path = saved(tmp_path, ("1," * 4000 + "1\n") * 3 + "nan,nan\n" * 4000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="line 1 has 4001 cells"):
            open_table(path, Reading())
        assert tracemalloc.get_traced_memory()[1] < 10e6  # as a grid, it would take 128 MB
    finally:
        tracemalloc.stop()


def test_the_names_of_a_wide_table_are_each_folded_once(tmp_path):
    class Name(str):
        reads = 0

        def strip(self):
            Name.reads += 1
            return str(self)

    table = open_table(saved(tmp_path, "1.5," * 299 + "2.5\n"), Reading())
    table.headers = [[Name(f"c{n}") for n in range(300)]]
    assert choose(table, [f"c{n}" for n in range(300)])[0] == list(range(300))
    assert Name.reads <= 2 * 300


def dressed(rng):
    """A table's lines in a random style, its values, and where its rows stand."""
    separator, values = rng.choice([",", ";", "\t", " ", "|"]), VALUES[: rng.randint(12, 24)]
    mark = "." if separator == "," else rng.choice(".,")
    lead, name = rng.choice([([], []), (["10:00:{:02}"], ["at"]), (["id{}"], ["id"])])
    top = rng.sample(["My log", "# rate: 20", "", "Site,North", "-----"], rng.randint(0, 3))
    top += [",".join([*name, *XYZ]), ",".join([*name, "m", "m", "m"])][: rng.randint(0, 2)]
    rows = [
        separator.join(
            [*(c.format(n) for c in lead), *(f"{v:.4f}".replace(".", mark) for v in row)]
        )
        for n, row in enumerate(values)
    ]
    end = rng.sample(["", "End", "# closed at 12"], rng.randint(0, 2))
    lines = [line.replace(",", separator) for line in top] + rows + end
    return lines, values, len(top), [len(lead) + n for n in range(3)]


@pytest.mark.parametrize("seed", range(3))
def test_damage_to_one_row_changes_no_other_and_raises_only_value_errors(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(60):
        lines, values, top, columns = dressed(rng)
        assert read(tmp_path, "\n".join(lines) + "\n", columns)[0] == values.tolist()
        row = rng.randrange(1, len(values) - 1)
        line = lines[top + row]
        cut = rng.randrange(1, len(line))
        junk = "".join(rng.choices("\0\"',;\t |#$*:={}[]()-+.e1x°", k=rng.randint(0, 3)))
        lines[top + row] = line[:cut] + junk + line[cut + rng.randint(0, 3) :]
        try:
            found = read(tmp_path, "\n".join(lines) + "\n", columns)[0]
        except ValueError:
            continue
        assert found[:row] + found[row + 1 :] == np.delete(values, row, 0).tolist(), lines


@pytest.mark.parametrize("stamp", ["Mar 01 2024 00:{:02}", "Mar 1 0:{:02}", "Fri 13:{:02}"])
def test_a_time_after_words_stays_one_cell(tmp_path, stamp):
    rows = [",".join([stamp.format(n % 60), *map(str, row)]) for n, row in enumerate(VALUES)]
    assert read(tmp_path, "\n".join(["time,x,y,z", *rows, ""])) == (VALUES.tolist(), XYZ)


@pytest.mark.parametrize("names", [("=1+1", "-b", "@c"), ("a (g=9.81)", "b", "c")])
def test_a_name_may_hold_an_equals_sign(tmp_path, names):
    assert tuple(read(tmp_path, text(before=",".join(names)))[1]) == names


def test_a_column_without_readings_is_not_offered_for_filling(tmp_path):
    with pytest.raises(ValueError, match=r"line 2, column 'z'.* No cell in it is a reading$"):
        read(tmp_path, text("{0},{1},({n}.5)"))


@pytest.mark.parametrize(("mark", "decimal"), [(".", ","), (",", ".")])
def test_a_mark_that_only_groups_digits_is_no_decimal_one(tmp_path, mark, decimal):
    counts = (1000 + 300 * VALUES).round()
    content = text("{0:,.0f};{1:,.0f};{2:,.0f}", "x;y;z", values=counts).replace(",", mark)
    with pytest.raises(ValueError, match=r"ambiguous.* decimal option"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=decimal)[0] == counts.tolist()


def test_pandas_numbers_for_columns_are_no_sample_among_integers(tmp_path):
    counts = (5000 + 100 * VALUES).round()
    indexed = text("{n},{0:.0f},{1:.0f},{2:.0f}", ",0,1,2", values=counts)
    assert read(tmp_path, indexed) == (counts.tolist(), ("0", "1", "2"))
    with pytest.raises(ValueError, match=r"line 1, .* header=0 for names"):
        read(tmp_path, text("{0:.0f},{1:.0f},{2:.0f}", "0,1,2", values=counts))
    ramp = np.arange(72).reshape(24, 3)
    assert read(tmp_path, text(before=None, values=ramp), [0, 1, 2])[0] == ramp.tolist()


@pytest.mark.parametrize("word", ["#NV", "#N/B", "#Н/Д"])
def test_a_spreadsheets_word_for_no_value_is_a_gap_in_any_language(tmp_path, word):
    with pytest.raises(ValueError, match=f"line 11, column 'x': '{word}'"):
        read(tmp_path, text(inside=",".join([word] * 3)))


def test_a_row_with_another_separator_is_no_note(tmp_path):
    with pytest.raises(ValueError, match="line 11"):
        read(tmp_path, text(inside="1.5 2.5 3.5 walk"))


def test_a_capture_that_starts_inside_a_number_is_in_doubt(tmp_path):
    content = text("{0:.3f},{1:.3f},{2:.3f}", "63,0.834,0.941")
    with pytest.raises(ValueError, match=r"line 1, .* skiprows=1"):
        read(tmp_path, content)
    assert read(tmp_path, content, skiprows=1)[0] == VALUES.tolist()


def test_a_name_beyond_the_rows_end_is_refused(tmp_path):
    with pytest.raises(ValueError, match="names 'heat', but the rows end before"):
        read(tmp_path, text(before="x,y,z,heat"), ["x", "y", "heat"])
