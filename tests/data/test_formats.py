"""Limits, damage and surrounding content, in every format that is not text."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import tarfile
import threading
import tracemalloc
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart

from qtorch.data import load_recording, read_recording
from qtorch.data._archive import read_members
from qtorch.data._arrays import read_arrays
from qtorch.data._cifar import read_cifar
from qtorch.data._hapt import read_hapt
from qtorch.data._options import Reading
from qtorch.data._source import open_table
from qtorch.data._text import read_graph, read_text
from qtorch.forecast._inputs import open_input
from qtorch.lightning import KnowledgeGraphDataModule, TableDataModule, TextDataModule
from tests.data.test_exports import mat, parquet, wav, zipped
from tests.lightning.helpers import set_up

XYZ = np.random.default_rng(0).normal(size=(40, 3)).round(3)
NAMED = dict(zip("xyz", XYZ.T, strict=True))
CSV = pd.DataFrame(NAMED).to_csv(index=False).encode()


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return save


def vectors(path, *columns, **options):
    return read_recording(path, *columns, **options)[:, 1:].tolist()


def written(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def npy_header(shape):
    facts = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, facts)


def workbook(change=lambda book: None):
    book = openpyxl.Workbook()
    for row in [[*"xyz"], *XYZ.tolist()]:
        book.active.append(row)
    change(book)
    return written(book.save)


def rewritten(content, part, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    return archived(parts | {part: parts[part].replace(old, new)})


def archived(files, kind=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    if isinstance(kind, int):
        with zipfile.ZipFile(file, "w", kind) as archive:
            for name, content in files.items():
                archive.writestr(zipfile.ZipInfo(name), content, kind)
    else:
        with tarfile.open(fileobj=file, mode=f"w:{kind}") as archive:
            for name, content in files.items():
                (member := tarfile.TarInfo(name)).size = len(content)
                archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def hdf5(change, variables=NAMED):
    file = io.BytesIO(mat(variables, "7.3"))
    with pytest.importorskip("h5py").File(file, "a") as root:
        change(root)
    return file.getvalue()


def repeated_word(**options):
    arrow = pytest.importorskip("pyarrow")
    words = arrow.DictionaryArray.from_arrays([0] * 1000, ["a" * 5000]).cast(arrow.string())
    table = arrow.table({**{name: np.arange(1000.0) % 7 for name in "xyz"}, "word": words})
    write = pytest.importorskip("pyarrow.parquet").write_table
    return written(lambda file: write(table, file, **options))


SHEET, END = "xl/worksheets/sheet1.xml", b"</sheetData>"
NARROW = np.zeros((100_000, 3), np.uint8)
# Each is below 1 MB as it is stored, and takes several to read.
TOO_LARGE = {
    "gzip": lambda: gzip.compress(bytes(3_000_000), 1),
    "bzip2": lambda: bz2.compress(bytes(3_000_000)),
    "xz": lambda: lzma.compress(bytes(3_000_000), preset=0),
    "zip": lambda: zipped(bytes(3_000_000)),
    "narrow npy": lambda: written(np.save, NARROW),
    "wide npy": lambda: written(np.save, NARROW.reshape(5, -1)[:, :9000]),
    "wav": lambda: written(pytest.importorskip("scipy.io.wavfile").write, 8000, NARROW),
    "run lengths": lambda: parquet(pd.DataFrame(NARROW, columns=[*"xyz"])),
    "repeated word": repeated_word,
    "repeated prefix": lambda: repeated_word(
        use_dictionary=False, column_encoding={"word": "DELTA_BYTE_ARRAY"}
    ),
    "narrow mat": lambda: mat({"a": NARROW}),
    "compressed mat": lambda: mat({"a": NARROW.astype(float)}, "7"),
    "unwritten dataset": lambda: hdf5(lambda f: f.create_dataset("a", (3, 10**11), "f8"), {}),
    "small chunks": lambda: hdf5(
        lambda f: f.create_dataset("a", (3, 9000), "f8", chunks=(1, 1)), {}
    ),
    "empty rows": lambda: rewritten(workbook(), SHEET, END, b'<row s="1"/>' * 50_000 + END),
    "far row": lambda: rewritten(workbook(), SHEET, END, b'<row r="9999999999999"/>' + END),
    "styles": lambda: rewritten(
        workbook(), "xl/styles.xml", b"</cellXfs>", b"<xf/>" * 50_000 + b"</cellXfs>"
    ),
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_the_limit_holds_for_what_a_recording_becomes(kind, saved, monkeypatch):
    path = saved(TOO_LARGE[kind]())
    monkeypatch.setenv("QTORCH_MAX_MB", "1")
    assert path.stat().st_size < 1_000_000
    with pytest.raises(ValueError, match=r"MB, and the limit is 1 MB: .*QTORCH_MAX_MB"):
        read_recording(path)


def test_the_limit_holds_for_data_sets(saved, monkeypatch):
    monkeypatch.setenv("QTORCH_MAX_MB", "1")
    rows = b"0 0 0\n" * 2000
    hapt = {f"{kind}_exp01_user01.txt": rows for kind in ("acc", "gyro")}
    for read, content in (
        (lambda path: read_arrays(path, "x", "y"), written(np.savez, x=NARROW.reshape(10, -1))),
        (read_text, b"ab" * 200_000),
        (lambda path: read_graph(path, None, None), archived({"train.txt": b"a b c\n" * 9000})),
        (read_cifar, archived({"test_batch": bytes(2_000_000)})),
        (read_cifar, archived({"unrelated": bytes(2_000_000)}, "gz")),
        (read_hapt, archived(hapt | {"labels.txt": b"1 1 1 1 2000\n" * 20})),
    ):
        with pytest.raises(ValueError, match="the limit is 1 MB"):
            read(saved(content))


def test_a_file_may_grow_past_the_limit_in_proportion_to_its_size(saved, monkeypatch):
    monkeypatch.setattr("qtorch.data._limit.MAX_BYTES", 400_000)
    assert read_recording(saved(written(np.save, NARROW))).shape == (100_000, 4)
    assert read_arrays(saved(written(np.savez, x=NARROW)), "x", "y")["all"][0].size == 300_000
    with pytest.raises(ValueError, match="the limit is"):
        read_arrays(saved(written(np.savez_compressed, x=NARROW)), "x", "y")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[gzip.compress(CSV)], daemon=True).start()
    assert vectors(pipe) == XYZ.tolist()


def test_a_false_size_is_refused_before_it_is_allocated(saved):
    with pytest.raises(ValueError, match="declares 24,000,000,000,000 bytes, but 8 follow"):
        read_recording(saved(npy_header((10**12, 3)) + bytes(8)))
    with pytest.raises(ValueError, match=r"x: .* declares 24,000,000,000,000 bytes"):
        read_arrays(saved(archived({"x.npy": npy_header((10**12, 3))})), "x", "y")
    with pytest.raises(ValueError, match="declares 960 bytes"):
        read_recording(saved(written(np.save, XYZ) * 2))


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY"])
def test_parquet_columns_keep_their_places_and_the_index_its_times(encoding, saved):
    times = pd.date_range("2024", periods=40, freq="s", tz="UTC")
    frame = pd.DataFrame({"list": [[1, 2]] * 40, "word": ["a", "b"] * 20, **NAMED}, times)
    pytest.importorskip("pyarrow")
    path = saved(frame.to_parquet(use_dictionary=False, column_encoding={"word": encoding}))
    assert vectors(path) == vectors(path, [2, 3, 4]) == XYZ.tolist()
    table = open_table(path, Reading())
    assert (table.cells(1), list(table.index)) == (["a", "b"] * 20, list(times))


class Remover:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.remove, (str(self.path),)


def test_pickled_arrays_run_no_code(saved, tmp_path):
    (kept := tmp_path / "kept").touch()
    objects = np.array([[Remover(kept)] * 3] * 5)
    with pytest.raises(ValueError, match="Python objects"):
        read_recording(saved(written(np.save, objects)))
    with pytest.raises(ValueError, match="Python objects"):
        read_arrays(saved(written(np.savez, x=objects)), "x", "y")
    assert kept.exists()


BATCHES = [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]


@pytest.mark.parametrize("protocol", [2, 4])
def test_cifar_pickles_of_any_protocol_and_order(protocol, saved):
    images = np.random.default_rng(0).integers(256, size=(2, 3072), dtype=np.uint8)
    for data, labels in ((images, [3, 7]), (np.asfortranarray(images), np.array([3, 7], ">i4"))):
        batch = pickle.dumps({b"data": data, b"labels": labels}, protocol)
        x, y = read_cifar(saved(archived(dict.fromkeys(BATCHES, batch), "")))["test"]
        assert (x.flatten(1).tolist(), y.tolist()) == (images.tolist(), [3, 7])


def test_a_cifar_pickle_as_python_2_wrote_it(saved):
    image = bytes(range(256)) * 12
    batch = (
        b"\x80\x02}q\x01(U\x04dataq\x02cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\n"
        b"K\x00\x85U\x01b\x87R(K\x01K\x01M\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
        b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T\x00\x0c\x00\x00%b"
        b"tbU\x06labels](K\x06eu."
    ) % image
    x, y = read_cifar(saved(archived(dict.fromkeys(BATCHES, batch))))["test"]
    assert (x.numpy().tobytes(), y.tolist()) == (image, [6])


@pytest.mark.parametrize(
    "batch", [b"Nr\x00\x00\x00\x01.", b"cnumpy\nndarray\n(I200000000\ntR."], ids=["memo", "array"]
)
def test_a_short_pickle_takes_little_memory(batch, saved):
    path = saved(archived(dict.fromkeys(BATCHES, batch)))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="data_batch_1 cannot be read"):
            read_cifar(path)
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()


def graph_files(path):
    return read_members(path, r".*\.txt")[0]


def arrays(path):
    return [array.tolist() for array in read_arrays(path, "x", "y")["all"]]


GRAPH = {"train.txt": b"a\tb\tc\n" * 50, "test.txt": b"c\tb\ta\n"}
# The reader, the file, and whether a checksum covers its values.
WHOLE = {
    "gzip": (vectors, lambda: gzip.compress(CSV, mtime=0), True),
    "bzip2": (vectors, lambda: bz2.compress(CSV), True),
    "xz": (vectors, lambda: lzma.compress(CSV, preset=0), True),
    "zip": (vectors, lambda: archived({"a.csv": CSV}), True),
    "xlsx": (vectors, workbook, True),
    "npy": (vectors, lambda: written(np.save, XYZ), False),
    "wav": (vectors, lambda: wav((XYZ * 1000).astype(int), 2), False),
    "parquet": (vectors, lambda: parquet(pd.DataFrame(NAMED)), False),
    "mat 5": (vectors, lambda: mat({"imu": NAMED}), False),
    "mat 7": (vectors, lambda: mat(NAMED, "7"), True),
    "mat 7.3": (vectors, lambda: mat(NAMED, "7.3"), False),
    "npz": (arrays, lambda: archived({f"{n}.npy": written(np.save, XYZ) for n in "xy"}), False),
    "tar.gz": (graph_files, lambda: archived(GRAPH, "gz"), True),
    "tar": (graph_files, lambda: archived(GRAPH, "")[:2560], False),
}


@pytest.mark.parametrize("kind", WHOLE)
def test_damage_is_an_error_of_one_line(kind, saved):
    read, write, is_checked = WHOLE[kind]
    content, rng = write(), np.random.default_rng(0)
    expected = read(saved(content))
    for trial, place in enumerate(rng.integers(len(content), size=12)):
        is_cut, changed = trial % 2, bytes([content[place] ^ 1 << trial % 8])
        path = saved(content[:place] + (b"" if is_cut else changed + content[place + 1 :]))
        try:
            found, message = read(path), ""
        except ValueError as error:
            found, message = expected, str(error)
        assert "\n" not in message
        assert found == expected or not (is_cut or is_checked)


def test_a_zip_whose_list_of_files_is_damaged_is_refused(saved):
    head, _, tail = archived(GRAPH).rpartition(b"test.txt")
    with pytest.raises(ValueError, match="cannot be read"):
        graph_files(saved(head + b"test.tx?" + tail))


def test_a_mat_file_cut_inside_its_header_is_not_taken_for_text(saved):
    with pytest.raises(ValueError, match="no variable"):
        read_recording(saved(b"MATLAB 5.0 MAT-file Created on: Sat Jan 2 19 2027"))


def test_a_tar_that_ends_between_two_files_is_refused(saved):
    with pytest.raises(ValueError, match="cut short"):
        graph_files(saved(archived(GRAPH, "")[:1024]))


@pytest.mark.parametrize("version", ["5", "7", "7.3"])
@pytest.mark.parametrize("rows", [8, 40])
def test_a_mat_files_columns_are_found_among_other_variables(version, rows, saved):
    variables = {"rate": 50.0, "window": np.ones(99), "cube": np.ones((rows, 2, 2))}
    variables |= {"spectrum": np.ones(rows) * 1j, "unit": {"gain": 2.0, "offset": np.ones(3)}}
    variables |= {name: values[:rows] for name, values in NAMED.items()}
    if version != "7.3":
        sparse = pytest.importorskip("scipy.sparse").csc_array(np.ones((rows, 1)))
        notes = np.array(["a", np.ones(rows)], object)
        variables |= {"title": "walk", "notes": notes, "links": sparse, "ok": np.ones(rows, bool)}
    assert vectors(saved(mat(variables, version))) == XYZ[:rows].tolist()
    fast = np.arange(210.0).reshape(3, 70) ** 2
    path = saved(mat(variables | {"fast": fast}, version))
    assert vectors(path, [*"zyx"]) == XYZ[:rows, ::-1].tolist()
    assert vectors(path, ["fast 1", "fast 2", "fast 3"]) == fast.T.tolist()
    with pytest.raises(ValueError, match=r"one length, got .*'window': 99"):
        read_recording(path, ["x", "y", "window"])


def test_a_mat_file_of_version_7_3_gives_only_its_own_numbers(saved, tmp_path):
    h5py = pytest.importorskip("h5py")
    (raw := tmp_path / "raw").write_bytes(XYZ[:, 0].tobytes())
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["a"] = XYZ[:, 0]

    def change(root):
        root["linked"] = h5py.ExternalLink(str(other), "a")
        root.create_dataset("external", (40,), "f8", external=[(str(raw), 0, 320)])
        layout = h5py.VirtualLayout((40,), "f8")
        layout[:] = h5py.VirtualSource(str(other), "a", (40,))
        root.create_virtual_dataset("virtual", layout)
        root.create_dataset("unwritten", (10**6, 10**6, 3), "f8", chunks=True)
        root["sparse/data"] = root["text"] = root["object"] = root["#refs#/a"] = np.ones(40, "u2")
        root["sparse"].attrs["MATLAB_sparse"] = 40
        for name, key, value in (("text", "class", b"char"), ("object", "object_decode", 3)):
            del root[name]
            root.create_dataset(name, data=np.ones(40, "u2")).attrs[f"MATLAB_{key}"] = value

    assert load_recording(saved(hdf5(change))).channels == tuple("xyz")


def test_a_labelled_table_of_two_columns_in_a_mat_file_or_among_sheets(saved):
    def change(book):
        for row in [["x", "kind"], *([x, int(x > 0)] for x in XYZ[:, 0].tolist())]:
            (book["parts"] if "parts" in book else book.create_sheet("parts")).append(row)

    variables = {"x": XYZ[:, 0], "kind": (XYZ[:, 0] > 0) * 1, "other": np.ones((99, 3))}
    for content in (mat(variables), workbook(change)):
        data = set_up(TableDataModule(saved(content), ["x"], "kind"))
        assert data.splits["predict"][1].tolist() == variables["kind"].tolist()


def beside_other_sheets(book):
    book.create_chartsheet("plot", 0).add_chart(BarChart())
    book.create_sheet("notes", 0).append(["Taken on", datetime(2024, 5, 1), 3])
    book.copy_worksheet(book["Sheet"]).sheet_state = "hidden"
    book.create_sheet("empty")["XFD9000"] = "x"


def under_a_title(book):
    book.active.insert_rows(1, 2)
    book.active["A1"], book.active["A2"], book.active["A44"] = "Walk", "=TODAY()", "=SUM(A4:A43)"
    book.active.merge_cells("A1:C1")


def with_times(book):
    book.active.insert_cols(1, 2)
    book.active["A1"], book.active["B1"] = "date", "time"
    for n in range(40):
        when = datetime(2024, 5, 1) + timedelta(seconds=n / 2)
        book.active.cell(n + 2, 1, when.date())
        book.active.cell(n + 2, 2, when.time())


def as_text(book):
    for (cell,) in book.active["B2:B41"]:
        cell.value = str(cell.value)


def with_a_far_cell(book):
    book.active["XFD9000"] = "x"


@pytest.mark.parametrize(
    "change", [beside_other_sheets, under_a_title, with_times, as_text, with_a_far_cell]
)
def test_workbooks_as_people_save_them(change, saved):
    assert vectors(saved(workbook(change))) == XYZ.tolist()


@pytest.mark.parametrize("dimension", [b"A1:XFD1048576", b"A1:B2"])
def test_a_sheets_declared_size_is_not_believed(dimension, saved):
    assert vectors(saved(rewritten(workbook(), SHEET, b"A1:C41", dimension))) == XYZ.tolist()


def test_a_sheet_that_is_not_asked_for_is_not_read(saved, monkeypatch):
    content = workbook(lambda book: book.copy_worksheet(book.active))
    path = saved(rewritten(content, SHEET, END, b"<row/>" * 500_000 + END))
    monkeypatch.setenv("QTORCH_MAX_MB", "1")
    assert vectors(path, sheet="Sheet Copy") == XYZ.tolist()


def test_a_formula_gives_its_saved_value_or_else_an_error(saved):
    def change(book):
        for n, (cell,) in enumerate(book.active["D1:D41"]):
            cell.value = "=1+1" if n else "w"

    path = saved(workbook(change))
    with pytest.raises(ValueError, match="D2 is a formula with no saved value"):
        read_recording(path)
    with pytest.raises(ValueError, match="formula with no saved value"):
        read_recording(path, [*"wxyz"])
    assert vectors(path, [*"xyz"]) == XYZ.tolist()
    path = saved(rewritten(path.read_bytes(), SHEET, b"</f><v />", b"</f><v>2</v>"))
    assert read_recording(path).tolist() == [[2, *row] for row in XYZ.tolist()]


@pytest.mark.parametrize("value", ["#DIV/0!", True])
def test_an_error_or_a_truth_value_in_a_cell_is_a_gap(value, saved):
    with pytest.raises(ValueError, match=r"line 9, .*'y'"):
        read_recording(saved(workbook(lambda book: book.active.cell(9, 2, value))))


@pytest.mark.parametrize("dtype", [complex, bool])
def test_complex_and_boolean_arrays_are_not_cast(dtype, saved):
    with pytest.raises(ValueError, match="real numbers"):
        read_recording(saved(written(np.save, XYZ.astype(dtype))))


def test_masked_values_are_gaps_and_a_mask_casts_nothing():
    lost = XYZ > 1
    fields = np.ma.array(pd.DataFrame(NAMED).to_records(index=False), mask=[*map(tuple, lost)])
    for array in (np.ma.array(XYZ, mask=lost), fields):
        values = open_input(array, Reading()).table.values(range(3))
        np.testing.assert_array_equal(values, np.where(lost, np.nan, XYZ))
    for dtype in (complex, bool):
        with pytest.raises(ValueError, match="real numbers"):
            open_input(np.ma.array(XYZ.astype(dtype), mask=lost), Reading())


def test_a_triple_that_was_trained_on_is_never_scored(tmp_path):
    def names(data):
        return ["".join(data.entities[n] for n in row[::2]) for row in data.splits["test"][0]]

    (tmp_path / "Train.txt").write_text("a\tin it\tb\r\nb\tin it\tc\r\n", "utf-8-sig")
    (tmp_path / "TEST.TXT").write_text("a\tin it\tb\nc\tin it\ta\n")
    with pytest.warns(UserWarning, match="1 of the 2 test triples"):
        first = set_up(KnowledgeGraphDataModule(tmp_path))
    assert names(first) == ["ca"]
    (tmp_path / "Train.txt").write_text("a\tin it\tb\n")
    (tmp_path / "TEST.TXT").write_text("b\tin it\tc\nc\tin it\tb\n")
    later = set_up(KnowledgeGraphDataModule(tmp_path))
    with pytest.warns(UserWarning, match="1 of the 2 test triples"):
        later.load_state_dict(first.state_dict())
    assert names(later) == ["cb"]


def test_text_that_was_trained_on_is_never_scored(saved):
    text, other = np.random.default_rng(0).choice([*b"abcdef "], (2, 9000)).astype("u1")
    text, other = text.tobytes(), other.tobytes()
    state = set_up(TextDataModule(saved(text))).state_dict()
    for harmless in (text, other, text + other):
        set_up(TextDataModule(saved(harmless))).load_state_dict(state)
    for leaking in (text[:5000], other * 3 + text):
        with pytest.raises(ValueError, match="trained on text that is now in the val split"):
            set_up(TextDataModule(saved(leaking))).load_state_dict(state)


def test_lines_count_towards_the_limit_before_they_are_split(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1,2,3\n" + b"\n" * 6_000_000))
    with pytest.raises(ValueError, match="takes at least 601 MB"):
        read_recording(tmp_path / "a.gz")
