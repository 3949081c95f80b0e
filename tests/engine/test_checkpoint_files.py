"""A checkpoint's file among other programs: failed saves, two runs at once, and permissions."""

import errno
import importlib.util
import os
import shutil
import stat
import sys
import tempfile
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import xpmc
from tests.engine.test_checkpoints import Counted, run
from tests.released.calls import CALLS, DATA, Counter
from tests.support import bits, python
from xpmc._engine.checkpoints import lock

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX modes or locks")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.xpmc"


@pytest.fixture
def saves_often(monkeypatch):
    monkeypatch.setattr("xpmc._engine.checkpoints.resuming.SAVE_INTERVAL", 0.0)
    monkeypatch.setattr("xpmc._engine.checkpoints.storage.RETRY_PAUSES", (0.0, 0.0, 0.0))


def doing(actions):
    """The usual integrand, which calls each of `actions` once, when it has seen so many points."""
    counted = Counted()

    def f(x):
        for points in [points for points in actions if points <= counted.points]:
            actions.pop(points)()
        return counted(x)

    return f


def refuse_to_replace(monkeypatch, times):
    """As Windows does while a reader has the file open."""
    replace, refusals = os.replace, [PermissionError(errno.EACCES, "Access is denied")] * times

    def refusing(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    return refusals


@on_posix
@pytest.mark.usefixtures("saves_often")
def test_a_run_outlives_its_folder_and_warns_once(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    with pytest.warns(RuntimeWarning, match="run.xpmc could not be saved: No such file") as caught:
        est = run(doing({10_000: lambda: shutil.rmtree(folder)}), checkpoint=folder / "run.xpmc")
    assert len(caught) == 1
    assert bits(est) == bits(run())


@pytest.mark.usefixtures("saves_often")
def test_a_save_is_tried_again_while_a_reader_holds_the_file(path, monkeypatch):
    refusals = refuse_to_replace(monkeypatch, 3)
    assert bits(run(checkpoint=path)) == bits(run(Counted(200), checkpoint=path))
    assert not refusals


@pytest.mark.usefixtures("saves_often")
def test_saving_goes_on_after_a_failure(path, monkeypatch):
    refuse_to_replace(monkeypatch, 4)
    with pytest.warns(RuntimeWarning, match="Access is denied"):
        est = run(checkpoint=path)
    assert bits(run(Counted(200), checkpoint=path)) == bits(est)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.usefixtures("saves_often")
def test_a_failed_save_does_not_hide_an_interrupt(path, monkeypatch):
    refuse_to_replace(monkeypatch, 1000)
    with pytest.warns(RuntimeWarning, match="could not be saved"), pytest.raises(KeyboardInterrupt):
        run(Counted(100_000), checkpoint=path)


@pytest.mark.usefixtures("saves_often")
@pytest.mark.parametrize("after", [0, 100_000], ids=["before any save", "after a save"])
def test_a_second_run_in_another_thread_is_refused(path, after):
    def second():
        with ThreadPoolExecutor(1) as pool, pytest.raises(OSError, match=r"run\.xpmc is in use by another run"):
            pool.submit(run, Counted(200), checkpoint=path.parent / "." / path.name).result()

    assert bits(run(doing(actions := {after: second}), checkpoint=path)) == bits(run())
    assert not actions


SECOND_RUN = """
import sys, xpmc
try:
    xpmc.integrate(lambda x: x, 0, 1, n=1000, checkpoint=sys.argv[1])
except OSError as error:
    print(error)
"""


def test_a_second_run_in_another_process_is_refused(path):
    said = []

    def others():
        with pytest.raises(OSError, match="in use"):  # a refusal within this process must not drop its lock
            run(checkpoint=path)
        said.append(python("-c", SECOND_RUN, str(path)))

    assert bits(run(doing({0: others}), checkpoint=path)) == bits(run())
    assert "is in use by another run" in said[0]


def test_the_fit_of_a_sensitivity_study_keeps_the_path(path):
    def second():
        with pytest.raises(OSError, match="in use"):
            run(Counted(0), checkpoint=path)

    xpmc.sensitivity(doing(actions := {0: second}), xpmc.Uniform(np.zeros(3), 1), n=2**14, rng=0, checkpoint=path)
    assert not actions


def test_a_lock_file_that_no_run_holds_is_no_obstacle(path):
    Path(f"{path}.lock").touch()
    assert bits(run(checkpoint=path)) == bits(run())
    assert os.listdir(path.parent) == [path.name]


def test_a_file_system_with_no_locks_is_no_obstacle(path, monkeypatch):
    def unsupported(descriptor):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "_take", unsupported)
    assert bits(run(checkpoint=path)) == bits(run(Counted(200), checkpoint=path))


@on_posix
def test_the_lock_for_windows_on_a_model_of_its_calls(path, monkeypatch):
    import fcntl

    def locking(descriptor, mode, size):
        assert (mode, size) == ("at once", 1)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # this too belongs to one opening of the file
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    def in_new_process():
        spec = importlib.util.spec_from_file_location("lock", lock.__file__)
        with monkeypatch.context() as windows:
            windows.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK="at once"))
            windows.setattr(sys, "platform", "win32")
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        module.sys = types.SimpleNamespace(platform="win32")
        return module.Lock(str(path))

    first, second = in_new_process(), in_new_process()
    first.hold()
    for _ in range(2):
        with pytest.raises(BlockingIOError, match="another run"):
            second.hold()
        second.release()
    first.release()
    second.hold()
    second.release()
    assert not os.listdir(path.parent)


@on_posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_save_keeps_the_mode(path, mode):
    run(n=20_000, checkpoint=path)
    path.chmod(mode)
    before = path.read_bytes()
    run(n=40_000, checkpoint=path)
    assert path.read_bytes() != before
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.fixture
def read_only():
    """Calls a function on a copy of a file, in a folder that it cannot write to. Root becomes nobody for the call."""

    def call(source, function):
        with tempfile.TemporaryDirectory() as folder:
            os.chmod(copy := shutil.copy(source, folder), 0o444)
            os.chmod(folder, 0o555)
            user = os.geteuid()
            os.seteuid(user or 65534)
            try:
                with pytest.raises(PermissionError):
                    Path(folder, "other").touch()
                return function(copy)
            finally:
                os.seteuid(user)

    return call


@on_posix
@pytest.mark.parametrize("options", [{}, {"n": 2**14, "method": "auto"}, {"n": None, "rtol": 1e-3}], ids=str)
def test_a_finished_file_in_a_read_only_folder_is_read(path, read_only, options):
    est = run(checkpoint=path, **options)
    run(checkpoint=path, **options)  # which imports all that reading needs, while every module can be read
    assert bits(read_only(path, lambda copy: run(Counted(200), checkpoint=copy, **options))) == bits(est)


@on_posix
def test_a_finished_file_of_format_1_in_a_read_only_folder_is_read(path, read_only):
    call = lambda copy: CALLS["map"](Counter(), checkpoint=copy)
    est = call(shutil.copy(DATA / "map-finished.xpmc", path))
    assert bits(read_only(DATA / "map-finished.xpmc", call)) == bits(est)


@on_posix
def test_a_file_in_a_read_only_folder_is_not_extended(path, read_only):
    for _ in range(2):
        run(checkpoint=path)
    with pytest.raises(PermissionError, match=r"run\.xpmc cannot be written"):
        read_only(path, lambda copy: run(Counted(200), n=400_000, checkpoint=copy))
