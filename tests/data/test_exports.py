"""Headers of several rows, padded metadata, prose, and binary and compressed files."""

import bz2
import gzip
import io
import lzma
import sys
import wave
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from qtorch.data import load_recording, read_recording
from tests.data.test_recordings import EXPECTED, VALUES, saved, table
from tests.oracles import close

MARKERS = np.random.default_rng(1).normal(size=(30, 6)).round(3)


def capture(header, lead="{n},{t}", footer=""):
    """Two markers under this header, with every line padded to the table's width."""
    rows = [
        ",".join([lead.format(n=n + 1, t=n / 100), *map(str, values)])
        for n, values in enumerate(MARKERS)
    ]
    lines = [*header.split("\n"), *rows, *footer.splitlines()]
    return "".join(line + "," * (rows[0].count(",") - line.count(",")) + "\n" for line in lines)


AXES = "Frame,Time,X,Y,Z,X,Y,Z"
CAPTURES = {
    "a rate, markers and units": (
        capture(f"Paths\n100\n,,hip,,,knee\n{AXES}\n,,{'mm,' * 5}mm"),
        "knee X",
    ),
    "markers over the middle": (capture(f",,,hip,,,knee\n{AXES}"), "knee X"),
    "a marker over each column": (
        capture(
            "Version,1.2,Rate,100,Frames,30\n\n,Type"
            + ",Marker" * 6
            + "\n,Name,hip,hip,hip,knee,knee,"
            "knee\n,ID,7,7,7,8,8,8\n," + ",Position" * 6 + f"\n{AXES}"
        ),
        "knee X",
    ),
    "two rows to tell them apart": (
        capture(f",,hip,,,hip\n,,Angle,,,Position\n{AXES}"),
        "Position X",
    ),
    "numbered axes under sparse names": (
        capture(
            "Kind,4,(X/Y/Z),walk\nRate,Camera,Frames,Markers,Units,Old,Start,Count\n"
            "100,100,30,2,mm,100,1,30\nFrame#,Time,hip,,,knee\n,,X1,Y1,Z1,X2,Y2,Z2\n"
        ),
        "X2",
    ),
    "a hash for a name, and settings": (
        capture("#,Time,aX,aY,aZ,bX,bY,bZ\nUnit,s,N,N,N,N,N,N\nSerial,1,2,3,4,5,6,7"),
        "bX",
    ),
    "settings under the names": (
        capture(f",,hip,,,knee\n{AXES}\nRate,100\nGain,1,2,2,2,4,4,4"),
        "knee X",
    ),
    "stamps in text": (
        capture(f",,hip,,,knee\n{AXES}\nRate,100", lead="10:00:{n:02},{t}"),
        "knee X",
    ),
    "a padded footer": (capture(f",,hip,,,knee\n{AXES}", footer="\nEnd of take,30"), "knee X"),
}


def as_workbook(text):
    def cell(written):
        try:
            return float(written)
        except ValueError:
            return written or None

    book = io.BytesIO()
    rows = [map(cell, line.split(",")) for line in text.splitlines()]
    pd.DataFrame(rows, dtype=object).to_excel(book, header=False, index=False)
    return book.getvalue()


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize("kind", [str, lambda text: text.replace(",", "\t"), as_workbook])
@pytest.mark.parametrize("form", CAPTURES)
def test_what_stands_above_a_capture_is_never_data(tmp_path, form, kind, interpolate):
    text, name = CAPTURES[form]
    path, names = saved(tmp_path, kind(text)), [name.replace("X", axis) for axis in "XYZ"]
    for columns in (names, [5, 6, 7]):
        samples, channels = load_recording(path, columns, interpolate=interpolate)
        assert list(channels) == names
        assert samples[:, 1:].tolist() == MARKERS[:, 3:].tolist()


def test_a_repeated_name_alone_is_refused_with_the_choices(tmp_path):
    path = saved(tmp_path, CAPTURES["markers over the middle"][0])
    with pytest.raises(ValueError, match="2: 'hip X', 5: 'knee X'"):
        read_recording(path, ["X", "Y", "Z"])
    assert read_recording(path, ["hip.x", "hip_Y", "hip:Z"])[0, 1:].tolist() == [*MARKERS[0, :3]]


@pytest.mark.parametrize("padding", ["", ",,,,,,"])
def test_first_frames_with_no_marker_in_sight_are_rows(tmp_path, padding):
    unseen = "".join(f"\n{n},{(n - 1) / 100}{padding}" for n in range(-24, 1))
    path = saved(tmp_path, capture(AXES).replace(AXES, AXES + unseen))
    with pytest.raises(ValueError, match=r"line 2, .*25 rows have gaps"):
        read_recording(path, [2, 3, 4])
    assert len(read_recording(path, [2, 3, 4], interpolate=True)) == 55


@pytest.mark.parametrize(
    "between", ["Paused,,,\n", "Battery low, 20\n", "Take 2,,,\n200,,,\nw,x,y,z\n"]
)
def test_notes_and_repeated_metadata_make_no_rows(tmp_path, between):
    lines = table(before="Take 1,,,\n200,,,\n").splitlines(keepends=True)
    path = saved(tmp_path, "".join([*lines[:25], between, *lines[25:]]))
    close(read_recording(path, interpolate=True), EXPECTED, 0)


def test_padded_numbers_above_a_table_without_names_make_no_rows(tmp_path):
    path = saved(tmp_path, table(header=None, before="200,,,\n40,4,,\n"))
    close(read_recording(path, interpolate=True), EXPECTED, 0)


def test_a_second_table_is_never_joined_to_the_first(tmp_path):
    path = saved(tmp_path, table() + "\nForces,,,\n" + table(header="fx,fy,fz,mz"))
    with pytest.raises(ValueError, match="line 44 has new names"):
        read_recording(path, interpolate=True)


@pytest.mark.parametrize(
    ("line", "separator"),
    [
        ("Current Memory Address: 0,,,", ","),
        ("Morning walk around town", ","),
        ("Morning walk around town,,,", ","),
        ("Morning walk around town", " "),
        ("Morning walk around town", "\t"),
        ("# taken with the phone", " "),
        ("# quick outdoor walking loop", " "),
        ("% Wrist Sensor Raw Data", " "),
        ("# Made in the lab, by hand, on Monday, after lunch", ","),
        ("# Site: A, Who: B, Where: C, Why: D", ","),
        ("# first try, windy, cold, tripod", ","),
    ],
)
def test_prose_is_never_a_header(tmp_path, line, separator):
    samples, channels = load_recording(saved(tmp_path, table(separator, None, before=line + "\n")))
    assert channels == tuple(f"column {n}" for n in range(4))
    close(samples, EXPECTED, 0)
    named = table(separator, "a,b,c,d\n" + line.replace(",", "\0")).replace("\0", ",")
    assert load_recording(saved(tmp_path, named)).channels == tuple("abcd")


@pytest.mark.parametrize(
    ("line", "separator", "last"),
    [
        ("# time x y z", " ", "z"),
        ("# acc_x acc_y acc_z T(C)", ",", "T(C)"),
        ("# wind,rain,sunshine,ozone", ",", "ozone"),
        ("wind rain sunshine ozone", " ", "ozone"),
        ("Force in x, Force in y, Force in z, Angle of attack", ",", "Angle of attack"),
    ],
)
def test_names_in_a_comment_or_in_words_are_kept(tmp_path, line, separator, last):
    path = saved(tmp_path, table(separator, None, before=line + "\n"))
    assert load_recording(path).channels[-1] == last


def test_words_that_may_be_prose_name_columns_on_request(tmp_path):
    path = saved(tmp_path, table(" ", None, before="# wind rain sunshine ozone\n"))
    close(read_recording(path, ["ozone", "rain", "wind"])[:, 1:], EXPECTED[:, [3, 1, 0]], 0)


def test_sentences_lose_their_checksums_and_are_never_mixed(tmp_path):
    text = table(header=None, row="$ABCDE,{}*{n:02X}")
    close(read_recording(saved(tmp_path, text)), EXPECTED, 0)
    mixed = saved(tmp_path, text.replace("\n", "\n$OTHER,1,2,3,4*0A\n"))
    with pytest.raises(ValueError, match="'ABCDE', 'OTHER'"):
        read_recording(mixed)
    close(read_recording(mixed, sheet="ABCDE"), EXPECTED, 0)


def zipped(content, names=("folder/a.csv", "__MACOSX/folder/._a.csv")):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_compressed_file_reads_as_what_is_inside(tmp_path, monkeypatch, pack):
    for inside in (table().encode("utf-16"), as_workbook(table())):
        close(read_recording(saved(tmp_path, pack(inside))), EXPECTED, 1e-15)
    with pytest.raises(ValueError, match="cannot be read"):
        read_recording(saved(tmp_path, pack(table().encode())[:-30]))
    monkeypatch.setattr("qtorch.data._limit.MAX_BYTES", 100_000)
    with pytest.raises(ValueError, match="the limit is"):
        read_recording(saved(tmp_path, pack(b"1,2,3\n" * 20_000)))


def test_a_zip_of_several_files_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"holds 2: .*a\.csv"):
        read_recording(saved(tmp_path, zipped(table(), ["a.csv", "b.csv"])))


def wav(counts, width):
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((counts.shape[1], width, 8000, 0, "NONE", ""))
        stored = (counts + 128 * (width == 1)).ravel().tolist()
        sound.writeframes(b"".join(n.to_bytes(width, "little", signed=width > 1) for n in stored))
    return file.getvalue()


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_a_wav_file_gives_shares_of_full_scale(tmp_path, width):
    pytest.importorskip("scipy")
    full = 2 ** (8 * width - 1)
    counts = np.random.default_rng(0).integers(-full, full, (40, 4))
    assert read_recording(saved(tmp_path, wav(counts, width))).tolist() == (counts / full).tolist()
    with pytest.raises(ValueError, match="this WAV file has 2"):
        read_recording(saved(tmp_path, wav(counts[:, :2], width)))
    with pytest.raises(ValueError, match="WAV file cannot be read"):
        read_recording(saved(tmp_path, wav(counts, width)[: -20 * width]))


def mat(variables, version="5"):
    file = io.BytesIO()
    if version != "7.3":
        pytest.importorskip("scipy.io").savemat(file, variables, do_compression=version == "7")
        return file.getvalue()

    def write(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                group[name] = np.atleast_2d(value).T

    with pytest.importorskip("h5py").File(file, "w", userblock_size=512) as root:
        write(root, variables)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + file.getvalue()[128:]


@pytest.mark.parametrize("version", ["5", "7", "7.3"])
def test_matlab_variables(tmp_path, version):
    time = np.arange(40) / 20
    for variables in (
        {"data": VALUES, "rate": 20.0, "calibration": np.eye(3)},
        {"data": VALUES.T},
        {"t": time, "samples": VALUES},
        {"imu": {"time": time, **dict(zip("wxyz", VALUES.T, strict=True))}},
    ):
        close(read_recording(saved(tmp_path, mat(variables, version))), EXPECTED, 0)
    path = saved(tmp_path, mat({"fast": VALUES, "slow": VALUES[:20]}, version))
    with pytest.raises(ValueError, match="differ in length"):
        read_recording(path)
    close(read_recording(path, sheet="slow"), EXPECTED[:20], 0)
    with pytest.raises(ValueError, match="cannot be read"):
        read_recording(saved(tmp_path, path.read_bytes()[:-200]))


def parquet(frame):
    pytest.importorskip("pyarrow")
    return frame.to_parquet()


def test_parquet_columns_of_any_numeric_type(tmp_path):
    frame = pd.DataFrame(VALUES, columns=list("wxyz")).astype({"x": "Float64"})
    frame["y"] = [Decimal(f"{value:.1f}") for value in VALUES[:, 2]]
    frame.insert(0, "when", pd.date_range("2020", periods=40, tz="UTC"))
    close(read_recording(saved(tmp_path, parquet(frame.assign(note="ok")))), EXPECTED, 1e-12)
    frame.loc[7, "x"] = pd.NA
    with pytest.raises(ValueError, match=r"row 7 \(from 0\), column 'x'"):
        read_recording(saved(tmp_path, parquet(frame)))


@pytest.mark.parametrize(
    ("module", "content"),
    [
        ("scipy.io.wavfile", lambda: wav(np.ones((9, 3), int), 2)),
        ("h5py", lambda: mat({"a": VALUES}, "7.3")),
        ("pyarrow.parquet", lambda: parquet(pd.DataFrame(VALUES, columns=list("wxyz")))),
    ],
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, module, content):
    path = saved(tmp_path, content())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"pip install {module.split('.')[0]}`"):
        read_recording(path)


def test_forms_of_other_devices(public_data):
    forms = public_data / "files/forms"
    for name, columns, first in (
        ("padded_metadata.csv", [2, 3, 4], [52.515, 47.358, 62.808]),
        ("checksums.txt", [4, 5, 6], [-0.601, -1.311, 1.56]),
        ("prose_above.csv", None, [67, 123, 108]),
    ):
        samples = read_recording(forms / name, columns)
        assert (len(samples), samples[0, 1:].tolist()) == (12, first)
    assert load_recording(forms / "prose_above.csv").channels[0] == "column 0"
    inside = np.loadtxt(forms / "zipped.csv.gz", delimiter=",", skiprows=1)
    close(read_recording(forms / "zipped.csv.gz")[:, 1:], torch.from_numpy(inside), 0)


def test_numbered_axes_also_go_by_their_marker(tmp_path):
    path = saved(tmp_path, CAPTURES["numbered axes under sparse names"][0])
    assert (
        read_recording(path, ["knee X", "knee Y", "knee Z"])[:, 1:].tolist()
        == MARKERS[:, 3:].tolist()
    )


def test_a_last_column_without_a_name_leaves_the_others_theirs(tmp_path):
    header = "Version,1.2,Take,Walk,Rate,120,Kind,Euler\n\n,,Turn,Turn,Turn,Place,Place,Error\n"
    path = saved(tmp_path, capture(header + "Frame,Time,X,Y,Z,X,Y"))
    assert load_recording(path, [2, 3, 5]).channels == ("Turn X", "Turn Y", "Place X")


def test_metadata_beside_the_table_is_no_channel(tmp_path):
    text = table(header=None, row=",,{t},{}").replace(",,", "Length,40,", 1)
    close(read_recording(saved(tmp_path, text), interpolate=True), EXPECTED, 0)


@pytest.mark.parametrize("names", ["a,b,c,d", "North,East,Down,Total field"])
@pytest.mark.parametrize(
    "units", ["-,-,-,-", "lux,lux,lux,ppm", "mm,mm,kg,s", "[m],[m],[m],[s]", "psi,lbf,rpm,Nm"]
)
def test_units_of_any_kind_are_no_part_of_a_name(tmp_path, names, units):
    channels = load_recording(saved(tmp_path, table(header=f"{names}\n{units}"))).channels
    assert ",".join(channels) == names
