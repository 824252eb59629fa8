"""Finding, storing and remaking the machine code."""

import subprocess
import sys
from functools import cache
from unittest.mock import Mock

import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.native import library


@pytest.fixture
def code():
    library.load()
    return library._stored()


@pytest.fixture
def empty(code, tmp_path, monkeypatch):
    """As if nothing had been compiled. Gives the folder beside the source, and the user's cache."""
    (tmp_path / "package").mkdir()
    monkeypatch.setattr(library, "HERE", tmp_path / "package")
    monkeypatch.setattr(library, "_engine", cache(library._engine.__wrapped__))
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))
    return tmp_path / "package", tmp_path / "cache" / "pdc-filter"


def compiler_gives(monkeypatch, status, output=b"", errors=b""):
    calls = []
    done = subprocess.CompletedProcess([], status, output, errors)
    monkeypatch.setattr(subprocess, "run", lambda *call, **_: calls.append(call) or done)
    return calls


def test_stored_code_is_loaded_without_compiling(code, empty, monkeypatch):
    calls = compiler_gives(monkeypatch, 1)
    assert not library.is_ready()
    library.store(code)
    assert library.is_ready()
    assert library.address("take_in") > 0
    assert calls == []


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b"", lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]])
def test_a_damaged_file_is_never_run(code, empty, monkeypatch, damage):
    library.store(code)
    (path,) = empty[0].iterdir()
    path.write_bytes(damage(path.read_bytes()))
    calls = compiler_gives(monkeypatch, 0, code)
    assert library.address("take_in") > 0
    assert len(calls) == 1


def test_code_for_older_source_is_ignored_and_removed(code, empty):
    library.store(code)
    (path,) = empty[0].iterdir()
    path.rename(path.with_name("kernels-old.bin"))
    assert not library.is_ready()
    library.store(code)
    assert list(empty[0].iterdir()) == [path]


def test_an_installation_that_cannot_be_written_uses_the_users_cache(code, empty):
    empty[0].rmdir()
    empty[0].write_text("not a folder")
    library.store(code)
    assert len(list(empty[1].iterdir())) == 1
    assert library.is_ready()


def test_a_failure_names_its_cause_and_is_not_repeated(empty, monkeypatch):
    calls = compiler_gives(monkeypatch, 1, errors=b"Traceback\nMemoryError: no room\n")
    for _ in range(2):
        with pytest.raises(PdcFilterError, match=r"\(MemoryError: no room\): reinstall, or use --method hold"):
            library.load()
    assert len(calls) == 1


@pytest.mark.parametrize("error", [ImportError("no llvmlite"), OSError("cannot allocate\nexecutable memory")])
@pytest.mark.parametrize("step", ["_file_name", "link"])
def test_a_broken_llvmlite_is_reported_in_one_line(code, empty, monkeypatch, step, error):
    library.store(code)
    monkeypatch.setattr(library, step, Mock(side_effect=error))
    assert library.is_ready()
    with pytest.raises(PdcFilterError, match=" ".join(str(error).split())):
        library.load()


def test_estimating_does_not_import_numba(code):
    script = (
        "import sys; from pdc_filter.recovery import *\n"
        "Predictor(Channels.of_pmus(['V'], 60)).step(None); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="PR_SET_MDWE is Linux's")
def test_where_memory_may_not_be_made_executable_the_cause_is_named_and_nothing_crashes(code):
    script = (
        "import ctypes, sys; from pdc_filter.recovery import *\n"
        "PR_SET_MDWE = 65\n"
        "if ctypes.CDLL(None).prctl(PR_SET_MDWE, *map(ctypes.c_ulong, (1, 0, 0, 0))): sys.exit('too old')\n"
        "Predictor(Channels.of_pmus(['V'], 60)).step(None)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    if done.stderr.strip() == "too old":
        pytest.skip("needs Linux 6.3")
    assert done.returncode == 1
    assert "cannot allocate executable memory" in done.stderr.splitlines()[-1]
