"""`--corrections`, for each command and kind of file."""

from pathlib import Path

import numpy as np
import pytest

from pdc_filter.archive import open_recording
from pdc_filter.cli import main
from tests.support.three_phase_device import ThreePhase

TABLE = """[[source.pmu]]
idcode = 701
station = "ELM"
rename = { VA = "BUS VA" }
swap = [["IB", "IC"]]
scale = { "I*" = -0.5 }
"""


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


@pytest.fixture(autouse=True)
def device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def miswire(phasors):
        return np.array([phasors[0], phasors[1, [0, 1, 2, 3, 5, 4]] * np.repeat([1, -2], 3)])

    device = ThreePhase(miswire=miswire)
    frames = [device.frame.encode(), *(device.data(tick) for tick in range(90) if tick != 70)]
    Path("in.bin").write_bytes(b"".join([*frames[:30], frames[0], *frames[30:]]))
    Path("fix.toml").write_text(TABLE)
    return device


@pytest.mark.parametrize("verb", ["convert", "condition", "impute"])
@pytest.mark.parametrize(("given", "made"), [("bin", "pcap"), ("pcap", "csv"), ("csv", "csv"), ("cfg", "cfg")])
def test_a_file_is_corrected(device, verb, given, made):
    assert command("convert", "in.bin", "-o", f"given.{given}") == 0
    block = "block = 2" if given in ("csv", "cfg") else "idcode = 701"
    Path("fix.toml").write_text(TABLE.replace("idcode = 701", block))
    jobs = ["--jobs", "1"] * (verb == "impute")
    assert command(verb, f"given.{given}", "-o", f"out.{made}", "--corrections", "fix.toml", *jobs) == 0
    stream = open_recording(f"out.{made}").one_stream()
    channels = stream.catalog.channels
    values = np.concatenate([chunk.values for chunk in stream.chunks()])
    values = values[np.isfinite(values).all(axis=1)]
    magnitudes = np.flatnonzero(channels.is_magnitude)
    phasors = values[:, magnitudes] * np.exp(1j * values[:, channels.partner[magnitudes]])
    ticks = [tick for tick in range(90) if tick != 70 or verb != "convert"]
    assert np.allclose(phasors, [device.phasors(tick).ravel() for tick in ticks], 1e-3)
    assert stream.catalog.pmu_names[1] == "ELM"
    assert "BUS VA" in stream.catalog.channel_names[magnitudes[6]]


def test_a_settings_file_gives_a_stream_the_tables_of_its_own_source(capsys):
    sources = [f'[[source]]\nname = "{name}"\nurl = "tcp://192.0.2.{k}/7"\n' for k, name in enumerate("ab", 1)]
    Path("fix.toml").write_text(sources[0] + TABLE + sources[1] + TABLE.replace("ELM", "OAK"))
    arguments = "convert", "in.bin", "-o", "out.bin", "--corrections", "fix.toml"
    assert command(*arguments) == 1
    assert "choose with --corrections-of" in capsys.readouterr().err
    assert command(*arguments, "--corrections-of", "b") == 0
    assert open_recording("out.bin").one_stream().catalog.pmu_names[1] == "OAK"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("701", "5", "whose IDCODEs are 700, 701"), ("I*", "X*", "fits no phasor"), ("swap", "swop", "did you mean swap")],
)
def test_a_table_that_does_not_fit_writes_nothing(capsys, old, new, cause):
    Path("fix.toml").write_text(TABLE.replace(old, new))
    assert command("convert", "in.bin", "-o", "out.csv", "--corrections", "fix.toml") == 1
    assert cause in capsys.readouterr().err
    assert not Path("out.csv").exists()


def test_the_count_of_a_tables_pmus_is_not_taken_for_a_factorys_idcode(device, capsys):
    assert command("convert", "in.bin", "-o", "in.csv") == 0
    oak = '[[source]]\nname = "OAK"\nurl = "tcp://192.0.2.1/1"\n[[source.pmu]]\nidcode = 1\nscale = { "*" = 9 }\n'
    elm = '[[source]]\nname = "PMU 701"\nurl = "tcp://192.0.2.2/7"\n' + TABLE
    Path("fix.toml").write_text(oak + elm)
    assert command("convert", "in.csv", "-o", "out.bin", "--corrections", "fix.toml") == 0
    (chunk,) = open_recording("out.bin").one_stream().chunks()
    assert np.allclose(chunk.values[0, :12], abs(device.phasors(0)).ravel(), 1e-5)
    Path("fix.toml").write_text(oak + elm.replace("PMU 701", "ASH"))
    assert command("convert", "in.csv", "-o", "out.bin", "--corrections", "fix.toml") == 1
    assert "has no IDCODEs" in capsys.readouterr().err
