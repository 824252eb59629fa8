"""Mistakes and awkward surroundings that any command can meet."""

import builtins
import errno
import io
import subprocess
import sys
from pathlib import Path

import pytest

from pdc_filter.cli import main

CAPTURE = Path(__file__).parents[2] / "captures" / "ieee39-clean.pcap"
RUN = "run --source tcp://127.0.0.1:1/1 --listen tcp://127.0.0.1:0"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{k / 30:.4f},{1000 + k % 3},{10 + k / 10:.1f}\n" for k in range(120) if k != 50]
    Path("in.csv").write_text("time,Юг V_mag,Юг V_ang (deg)\n" + "".join(rows), encoding="utf-8")
    Path("cut.pcap").write_bytes(CAPTURE.read_bytes()[:30])


class Unwritable(io.StringIO):
    def __init__(self, error):
        super().__init__()
        self._error = error

    def write(self, text):
        if text:
            raise self._error
        return super().write(text)


def status_of(command):
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    return stop.value.code


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("evaluate in.csv --report scores.csv", "should end in .html"),
        ("inspect tcp://127.0.0.1:1/1 --seconds nan", "nan is not a number"),
        ("inspect 127.0.0.1:4712/7", "tcp://HOST:PORT/IDCODE"),
        ("inspect cut.pcap", "is truncated; copy or capture it again"),
        ("journal list in.csv", "is not a journal"),
        (f"{RUN} --journal journal --journal-mb 1e308", "--journal-mb: give at most"),
        ("replay in.csv --after nan", "cannot start after nan s"),
        ("replay in.csv --speed nan", "give --speed above 0,"),
        ("demo --speed -1", "give --speed above 0,"),
        ("replay in.csv --seed -1", "the seed cannot be -1"),
        ("replay in.csv --burst-frames 0", "cannot have 0 frames"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(command, words, capsys, tmp_path):
    assert status_of(command) != 0
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "cut.pcap"}


@pytest.mark.parametrize("command", ["inspect in.csv", "convert in.csv -o Юг.csv"])
@pytest.mark.parametrize("encoding", ["cp1252", "latin-1"])
def test_letters_that_the_output_cannot_encode_are_escaped(command, encoding, monkeypatch):
    printed = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed, encoding))
    assert status_of(command) == 0
    assert rb"\u042e\u0433" in printed.getvalue()


@pytest.mark.parametrize("command", ["condition", "impute"])
def test_a_closed_pipe_costs_neither_the_output_nor_the_report(command, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())  # click wraps both streams when a pipe breaks
    monkeypatch.setattr(sys, "stdout", Unwritable(BrokenPipeError(errno.EPIPE, "Broken pipe")))
    assert status_of(f"{command} in.csv -o out.csv --report out.html") == 1
    assert Path("out.csv").exists()
    assert Path("out.html").exists()


def test_a_full_disk_is_named_with_its_remedy(capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Unwritable(OSError(errno.ENOSPC, "No space left on device")))
        assert status_of("inspect in.csv --json") == 1
    assert capsys.readouterr().err == "pdc-filter: No space left on device; free some space, or write elsewhere\n"


def test_ctrl_c_during_the_first_imports_prints_one_line(capsys, monkeypatch):
    load = builtins.__import__

    def interrupt(name, *arguments, **options):
        if name == "c37118":
            raise KeyboardInterrupt
        return load(name, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(builtins, "__import__", interrupt)
        assert status_of("inspect in.csv") == 130
    assert capsys.readouterr().err == "pdc-filter: interrupted\n"


@pytest.mark.parametrize("module", ["click", "numpy", "pdc_filter.archive"])
def test_ctrl_c_in_an_import_that_would_disguise_it_prints_one_line(module):
    script = f"""
import signal, sys

class Interrupter:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError(name)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
from pdc_filter.cli import main
main()
"""
    done = subprocess.run([sys.executable, "-c", script, "inspect", "in.csv"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "pdc-filter: interrupted\n")


def test_conditioning_a_capture_loads_no_reader_of_other_formats():
    script = "import atexit, sys, pdc_filter.cli; atexit.register(lambda: print(*sys.modules)); pdc_filter.cli.main()"
    call = [sys.executable, "-c", script, "condition", CAPTURE, "-o", "out.pcap", "--method", "hold"]
    loaded = set(subprocess.run(call, capture_output=True, text=True, check=True).stdout.split())
    assert "pdc_filter.archive.formats.capture.recording" in loaded
    assert not loaded & {
        "pdc_filter.archive.formats.table.recording",
        "pdc_filter.archive.formats.comtrade.read.recording",
        "rich",
        "pydantic",
    }
