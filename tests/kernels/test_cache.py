"""The cache of compiled kernels is never stale or damaged, and never in the way."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

import qtorch
from qtorch._kernels.cpu import cache
from tests.kernels.toy_kernels import by_callback, by_entry_point

# Prints the real part of i·i, and whether the kernel came from the cache.
SCRIPT = """
import sys, torch
from qtorch._kernels.cpu.hamilton import _multiply, multiply
if len(sys.argv) > 1:  # no file may grow past this size, as on a full disk
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
i = torch.tensor([0.0, 1, 0, 0])
real = int(multiply(i, i)[0])
((*_, compiled),) = _multiply._variants.values()
print(real, "cached" if compiled.cache_hits else "compiled")
"""


@pytest.fixture
def square_of_i(tmp_path):
    source, ignored = Path(qtorch.__file__).parent, shutil.ignore_patterns("__pycache__")
    for package in ("_core", "_kernels"):  # the rest would only take time to import
        shutil.copytree(source / package, tmp_path / "qtorch" / package, ignore=ignored)
    (tmp_path / "qtorch/__init__.py").touch()
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "OMP_NUM_THREADS": "1"}

    def run(*arguments):
        command = [sys.executable, "-B", "-c", SCRIPT, *arguments]
        output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings)
        return output.decode().strip()

    return run


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_the_cache_follows_a_helpers_source_and_survives_a_full_disk(square_of_i, tmp_path):
    assert square_of_i() == "-1 compiled"
    helpers = tmp_path / "qtorch/_kernels/cpu/quaternions.py"
    helpers.write_text(helpers.read_text().replace("q[0] - p[1] * q[1]", "q[0] + p[1] * q[1]"))
    assert square_of_i("2000") == "1 compiled"
    assert square_of_i() == "1 compiled"
    assert square_of_i() == "1 cached"
    assert len(list(tmp_path.glob("cache/*/*"))) == 1


@pytest.fixture
def folder(tmp_path, monkeypatch):
    numba.config.reload_config()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("run", [by_entry_point, by_callback])
def test_damaged_code_is_compiled_again_and_then_cached(run, folder):
    assert run() == (42, False)
    (file,) = folder.glob("*/*")
    content = bytearray(file.read_bytes())
    content[len(content) // 4] ^= 1
    file.write_bytes(content)
    assert [run(), run()] == [(42, False), (42, True)]


def test_code_compiled_for_debugging_serves_no_other_run(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(numba.config, "BOUNDSCHECK", 1)
        assert by_callback() == (42, False)
    assert by_callback() == (42, False)


def test_a_cache_that_cannot_be_read_or_written_fails_no_call(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    assert by_entry_point() == (42, False)
    monkeypatch.setattr(Path, "read_bytes", refuse)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert by_entry_point() == (42, False)


@pytest.fixture
def files(tmp_path):
    """A function's files, with one entry, and that entry's path."""
    files = cache._Files(tmp_path, "f")
    files.save("key", "code")
    assert files.load("key") == "code"
    return files, *tmp_path.iterdir()


def test_nothing_is_unpickled_if_any_byte_is_wrong(files, monkeypatch):
    files, path = files
    whole = path.read_bytes()
    places = range(len(whole))
    flipped = [whole[:n] + bytes([whole[n] ^ 1 << n % 8]) + whole[n + 1 :] for n in places]
    monkeypatch.setattr(cache, "pickle", None)
    for content in (*flipped, *(whole[:n] for n in places), whole + b"\0", bytes(len(whole))):
        path.write_bytes(content)
        assert files.load("key") is None


@pytest.mark.parametrize(("function", "key"), [("g", "key"), ("f", "another processor's key")])
def test_anothers_file_is_not_taken(function, key, files, tmp_path):
    files, path = files
    cache._Files(tmp_path, function).save(key, "other code")
    (other,) = set(tmp_path.iterdir()) - {path}
    assert files.load("key") == "code"
    other.replace(path)
    assert files.load("key") is None


@pytest.mark.parametrize("library", ["numba", "llvmlite", "numpy"])
def test_another_versions_code_is_not_taken(library, files, tmp_path, monkeypatch):
    monkeypatch.setattr(f"{library}.__version__", "0.1")
    assert cache._Files(tmp_path, "f").load("key") is None


def test_a_folder_in_a_files_place_gives_way(files):
    files, path = files
    path.unlink()
    path.mkdir()
    assert files.load("key") is None
    files.save("key", "code")
    assert files.load("key") == "code"


def test_writers_at_once_lose_no_entry_and_show_no_half(tmp_path):
    def write_and_read(n):
        files = cache._Files(tmp_path, "f")
        files.save(n % 3, bytes([n % 3]) * 100_000)
        return files.load(n % 3)

    with ThreadPoolExecutor(6) as writers:
        found = list(writers.map(write_and_read, range(60)))
    assert found == [bytes([n % 3]) * 100_000 for n in range(60)]
    assert len(list(tmp_path.iterdir())) == 3


def test_an_interrupted_write_leaves_the_old_file_alone(files, tmp_path, monkeypatch):
    def write_half(path, content, write=Path.write_bytes):
        write(path, content[: len(content) // 2])
        raise KeyboardInterrupt

    files, path = files
    monkeypatch.setattr(Path, "write_bytes", write_half)
    with pytest.raises(KeyboardInterrupt):
        files.save("key", "new code")
    assert files.load("key") == "code"
    assert list(tmp_path.iterdir()) == [path]
