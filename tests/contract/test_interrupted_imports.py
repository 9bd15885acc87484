"""Ctrl-C waits for an import or a compilation, is then raised, and leaves the next call working."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest

from qtorch._core.interrupts import import_whole, interrupts_held, run_whole
from tests.contract.ctrl_c_script import SCENES, ctrl_c, on_import
from tests.interrupts import interrupt, moments
from tests.kernels.toy_kernels import by_callback, by_entry_point


@pytest.fixture(autouse=True)
def _all_is_left_as_it_was_found():
    usual, finders = signal.signal(signal.SIGINT, signal.default_int_handler), list(sys.meta_path)
    yield
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
    assert sys.meta_path == finders


@pytest.fixture
def fragile(tmp_path, monkeypatch):
    """A package which, like Numba, cannot be imported again if its first import was cut short."""
    (tmp_path / "fragile").mkdir()
    for name in ("first", "second"):
        (tmp_path / f"fragile/{name}.py").write_text("value = 1")
    source = "import fragile.first, fragile.second\nvalue = first.value + second.value"
    (tmp_path / "fragile/__init__.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in ("fragile", "fragile.first", "fragile.second"):
        sys.modules.pop(name, None)


def held_import(name):
    with interrupts_held():
        return import_module(name)


def raise_it():
    raise KeyboardInterrupt


def twice():
    ctrl_c()
    ctrl_c()


def test_an_unguarded_import_does_break(fragile):
    with on_import("fragile.second", ctrl_c), pytest.raises(KeyboardInterrupt):
        import_module("fragile")
    with pytest.raises(NameError):
        import_module("fragile")


@pytest.mark.parametrize("load", [import_whole, held_import])
@pytest.mark.parametrize("strike", [ctrl_c, twice, raise_it])
def test_an_import_ends_before_the_interrupt_is_raised(load, strike, fragile):
    with on_import("fragile.second", strike), pytest.raises(KeyboardInterrupt):
        load("fragile")
    assert sys.modules["fragile"].value == 2


@pytest.mark.parametrize("load", [import_whole, held_import])
def test_on_another_thread_too(load, fragile):
    with on_import("fragile.second", raise_it), ThreadPoolExecutor(1) as thread:
        assert isinstance(thread.submit(load, "fragile").exception(), KeyboardInterrupt)
    assert sys.modules["fragile"].value == 2


def test_a_debugger_cannot_cut_it_short(fragile):
    def trace(frame, *_):
        if frame.f_code.co_filename.endswith("second.py"):
            raise KeyboardInterrupt

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        assert import_whole("fragile").value == 2
    finally:
        sys.settrace(previous)


def test_the_guard_itself_can_be_interrupted_at_any_line():
    call, finders = partial(run_whole, int), list(sys.meta_path)
    for moment in moments(call):
        interrupt(call, moment)
        for thread in threading.enumerate():
            if thread.name == "qtorch":
                thread.join()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler, moment
        assert sys.meta_path == finders, moment


def test_a_users_handler_runs_at_once_and_only_its_error_waits():
    events = []

    def handler(*_):
        events.append("handled")
        raise SystemExit

    signal.signal(signal.SIGINT, handler)
    with pytest.raises(SystemExit), interrupts_held():  # noqa: PT012
        ctrl_c()
        events.append("ended")
    assert events == ["handled", "ended"]
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is handler


def test_a_handler_that_the_import_sets_stays_and_can_call_the_one_before():
    with interrupts_held():
        before = signal.signal(signal.SIGINT, handler := lambda *given: before(*given))
    with pytest.raises(KeyboardInterrupt):
        ctrl_c()
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is handler


def test_no_code_can_swallow_the_interrupt_or_replace_it():
    with pytest.raises(KeyboardInterrupt), interrupts_held():  # noqa: PT012
        with suppress(BaseException):
            ctrl_c()
        raise ImportError


def test_work_that_hangs_yields_to_a_later_interrupt(monkeypatch):
    monkeypatch.setattr("qtorch._core.interrupts._PATIENCE", 0)
    survived = []
    with pytest.raises(KeyboardInterrupt), interrupts_held():  # noqa: PT012
        for n in range(3):
            ctrl_c()
            survived.append(n)
    assert survived == [0]


def test_a_finder_may_ask_all_the_others(fragile, monkeypatch):
    def find_spec(*arguments):
        others = (finder.find_spec(*arguments) for finder in sys.meta_path if finder is not asker)
        return next(filter(None, others), None)

    asker = SimpleNamespace(find_spec=find_spec)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "meta_path", [asker, *sys.meta_path])
        assert import_whole("fragile").value == 2
        with pytest.raises(ModuleNotFoundError):
            import_whole("fragile.third")


def test_where_no_thread_can_start_the_caller_does_the_work(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert run_whole(threading.get_ident) == threading.get_ident()


@pytest.mark.parametrize("run", [by_entry_point, by_callback])
def test_llvm_does_not_swallow_it_and_the_compiled_code_is_kept(run, tmp_path, monkeypatch):
    def profile(frame, *_):
        if frame.f_code.co_name == "_raw_object_cache_notify":  # which LLVM calls, by ctypes
            sys.setprofile(None)
            ctrl_c()

    numba.config.reload_config()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    try:
        sys.setprofile(profile)
        threading.setprofile(profile)
        with pytest.raises(KeyboardInterrupt):
            run()
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    assert run() == (42, True)


@pytest.fixture(scope="module")
def report():
    """All the scenes, which share one process's imports by forking it."""
    command = [sys.executable, "-m", "tests.contract.ctrl_c_script"]
    settings = {"OMP_NUM_THREADS": "1"}  # a fork has none of OpenMP's threads
    return subprocess.run(
        command,
        cwd=Path(__file__).parents[2],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.parametrize("scene", SCENES)
def test_in_a_new_process(scene, report):
    assert f"passed {scene}\n" in report.stdout, report.stderr
