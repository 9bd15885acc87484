"""A run replaces only what a run on the same input wrote, and all of it or none."""

import errno
import itertools
import os
import shutil
import threading
from pathlib import Path

import pytest
import torch
from PIL import Image

from qtorch._core.output_folders import own_folder, stem_of
from qtorch._core.outputs import Outputs, save_tensors
from qtorch._core.provenance import Source

NAMES = "a.csv", "b.png", "c.json"
either_record = pytest.mark.parametrize(
    "names", [NAMES, ("a.csv", "b.pt")], ids=["inside", "hidden"]
)


def fill(folder, names, run):
    for name in names:
        if name.endswith(".png"):
            Image.new("L", (1, 1), run).save(folder / name)
        else:
            (folder / name).write_text(f'{{"run": {run}}}')


def write(folder, source, run=1, names=NAMES):
    outputs = Outputs(folder, names, source)
    outputs.check()
    with outputs.replacing() as scratch:
        fill(scratch, names, run)


def runs_in(folder, names=NAMES):
    """The run that wrote each file that is there."""
    found = []
    for file in filter(Path.exists, (folder / name for name in names)):
        if file.suffix == ".png":
            with Image.open(file) as picture:
                found.append(picture.getpixel((0, 0)))
        else:
            found.append(int(file.read_text().split('"run": ')[1][0]))
    return found


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def recording(file, text="1 2 3\n"):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    return Source.at(file, text.encode())


@either_record
def test_the_same_input_may_be_edited_moved_or_in_memory(tmp_path, names):
    old, new = tmp_path / "old", tmp_path / "new"
    write(old / "out", recording(old / "in.txt"), 1, names)
    old.rename(new)
    write(new / "out", recording(new / "in.txt", "corrected\n"), 2, names)
    (new / "in.txt").unlink()
    write(new / "out", recording(tmp_path / "renamed.txt", "corrected\nand longer"), 3, names)
    (new / "out" / names[1]).unlink()
    write(new / "out", Source(None, b"corrected\nand longer still"), 4, names)
    assert runs_in(new / "out", names) == [4] * len(names)


@either_record
def test_another_input_is_refused(tmp_path, names):
    write(out := tmp_path / "out", recording(tmp_path / "a/in.txt"), 1, names)
    before = contents(out)
    for other in (recording(tmp_path / "b/in.txt"), Source(None, b"4 5 6\n"), Source(None)):
        with pytest.raises(FileExistsError, match=r"a\.csv comes from another input, .*in\.txt"):
            write(out, other, 2, names)
    assert contents(out) == before


@pytest.mark.parametrize("name", NAMES)
def test_a_file_that_was_edited_or_put_there_is_kept_until_it_is_moved(tmp_path, name):
    source, out = recording(tmp_path / "in.txt"), tmp_path / "out"
    write(out, source)
    edited = (out / name).read_bytes().replace(b"1", b"2", 1) + b" "
    for content in (edited, b"mine"):
        (out / name).write_bytes(content)
        with pytest.raises(FileExistsError, match=f"{name} has changed"):
            write(out, source, 3)
        assert (out / name).read_bytes() == content
    (out / name).unlink()
    write(out, source, 3)
    assert runs_in(out) == [3, 3, 3]


def test_a_file_that_appears_during_the_writing_is_kept(tmp_path):
    def write_late():
        with Outputs(tmp_path, NAMES, Source(None, b"x")).replacing() as scratch:
            fill(scratch, NAMES, 1)
            fill(tmp_path, NAMES[:1], 2)

    with pytest.raises(FileExistsError, match="not known to come from"):
        write_late()
    assert runs_in(tmp_path) == [2]


@pytest.mark.parametrize("link", [Path.hardlink_to, Path.symlink_to])
@pytest.mark.parametrize("way", ["out", "out/../out", "out/new/.."])
def test_the_input_is_never_replaced(tmp_path, link, way):
    write(out := tmp_path / "out", recording(file := tmp_path / "in.txt"))
    file.unlink()
    link(file, out / "a.csv")
    with pytest.raises(FileExistsError, match=r"a\.csv is the input"):
        Outputs(tmp_path / way, NAMES, Source.at(file)).check()
    assert {each.name for each in out.iterdir()} == {*NAMES}


@either_record
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), PermissionError(errno.EACCES, "in use")])
def test_a_stop_at_any_move_mixes_nothing_and_blocks_nothing(tmp_path, monkeypatch, names, failure):
    """A copy of the folder at that moment stands for a process that was killed."""
    source, move = recording(tmp_path / "in.txt"), Path.replace
    for stop in range(2 * len(names) + 1):
        out, killed, count = tmp_path / f"out{stop}", tmp_path / f"killed{stop}", itertools.count()

        def replace(file, target, stop=stop, count=count, folders=(out, killed)):
            if next(count) == stop:
                shutil.copytree(*folders)
                raise failure
            return move(file, target)

        write(out, source, 1, names)
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace)
            with pytest.raises(type(failure)):
                write(out, source, 2, names)
        assert runs_in(out, names) in ([1] * len(names), [2] * len(names))
        assert len(set(runs_in(killed, names))) <= 1
        Outputs(killed, names, source).check()
        assert runs_in(killed, names) == runs_in(out, names)
        assert {file.name for file in killed.iterdir()} - {".qtorch.json"} == {*names}


def test_of_two_inputs_at_once_one_is_refused(tmp_path):
    refusals = []

    def rival():
        try:
            write(tmp_path, Source(None, b"rival"), 2)
        except FileExistsError as error:
            refusals.append(error)

    with Outputs(tmp_path, NAMES, Source(None, b"first")).replacing() as scratch:
        (thread := threading.Thread(target=rival)).start()
        thread.join(0.1)  # it waits for the folder
        fill(scratch, NAMES, 1)
    thread.join()
    assert (len(refusals), runs_in(tmp_path)) == (1, [1, 1, 1])


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_names_the_folder_and_leaves_nothing(tmp_path):
    with (
        pytest.raises(OSError, match=r"written to .*deep.out: No space left") as caught,
        Outputs(tmp_path / "deep/out", ["a.pt"], Source(None)).replacing(),
    ):
        save_tensors(torch.zeros(100_000), Path("/dev/full"))
    assert caught.value.errno == errno.ENOSPC
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("file", "folder"),
    [
        ("wind.csv.gz", "wind"),
        ("2024.01.05 (copy).txt", "2024-01-05-copy"),
        ("...csv", "input"),
        ("NUL.csv", "NUL_"),
        ("caf\udce9 \x1b[0m.csv", "caf-0m"),
        ("e\u0301te\u0301.csv", "été"),
        ("温" * 80 + ".csv", "温" * 60),
        ("/dev/fd/63", "pipe"),
    ],
    ids=ascii,
)
def test_a_default_folder_has_a_plain_name(tmp_path, file, folder):
    assert own_folder(tmp_path, stem_of(Path(file)), NAMES, Source(None)) == tmp_path / folder


def test_inputs_of_one_name_keep_their_own_folders(tmp_path):
    sources = [recording(tmp_path / place / "wind.csv") for place in "abc"]
    for source, name in [*zip(sources, ("wind", "wind-2", "wind-3"), strict=True)] * 2:
        assert own_folder(tmp_path, "wind", NAMES, source).name == name
        write(tmp_path / name, source)
    shutil.rmtree(tmp_path / "wind")
    assert own_folder(tmp_path, "wind", NAMES, sources[2]).name == "wind-3"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_known_only_by_its_content(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    write(tmp_path, Source.at(pipe, b"first"))
    with pytest.raises(FileExistsError, match="another input"):
        write(tmp_path, Source.at(pipe, b"second"))
