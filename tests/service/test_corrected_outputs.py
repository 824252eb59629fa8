"""Corrections and derived channels on real sockets: what is declared, a reload, the journal and `check`."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from c37118 import Command, ConfigFrame, Format, FrameType, decode_frame
from c37118.capture import CaptureReader
from c37118.cfg3 import Modification
from pdc_filter.cli import main
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.service import Service
from tests.service.test_converted_outputs import asked
from tests.support.live import PATIENT, RATE, settings, until
from tests.support.three_phase_device import A, ThreePhase
from tests.support.tshark import dissect

TABLE = {"idcode": 700, "new_idcode": 119, "swap": ["VB", "VC"], "scale": {"I*": 0.6}, "rotate_deg": {"V*": 30}}


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def crossed(phasors):
    return phasors[:, [0, 2, 1, 3, 4, 5]] * np.repeat([np.exp(-1j * np.pi / 6), 1 / 0.6], 3)


async def test_tshark_reads_corrected_and_derived_values_and_each_frame_declares_them(bench):
    pmu = await bench.pmu(ThreePhase(1, miswire=crossed, rate=RATE))
    service = await bench.service({"url": pmu.url, "pmu": TABLE}, PATIENT | {"derive": ["positive", "power"]})
    historian = await bench.historian(service)
    await pmu.play(range(5))
    frames = await historian.through(4)
    _, frame = dissect([historian.of_type(FrameType.CFG2)[-1], frames[4]])
    phases = pmu.device.phasors(4)[0]
    expected = np.r_[phases, phases.reshape(2, 3) @ [1, A, A * A] / 3]
    assert frame.crc_is_good
    assert np.allclose([size * np.exp(1j * np.radians(angle)) for size, angle in frame.phasors], expected, 1e-4)

    flags = [phasor.modifications for phasor in (await asked(historian, FrameType.CFG3)).pmus[0].phasors]
    assert flags[0] == Modification.PHASE_ROTATED
    assert flags[1] == Modification.PHASE_ROTATED | Modification.OTHER
    assert flags[7] == Modification.MAGNITUDE_CALIBRATED | Modification.COMBINED
    historian.ask(Command.SEND_HEADER)
    header = decode_frame((await until(lambda: historian.of_type(FrameType.HEADER)))[0]).text
    assert "VB = VC +30 deg" in header
    assert "(IDCODE 119): V1, I1, MW, MVAR" in header


async def test_phases_from_cfg3_are_remembered_while_the_source_is_down(bench, tmp_path):
    device = ThreePhase(1, [f"CH {k}" for k in range(6)], rate=RATE)
    (short,) = device.config.pmus
    full = replace(short, phasors=tuple(replace(p, component=4 + k % 3) for k, p in enumerate(short.phasors)))
    cfg3 = ConfigFrame(idcode=7, config=replace(device.config, pmus=(full,)), frame_type=FrameType.CFG3, version=2)
    pmu = await bench.pmu(device, {Command.SEND_CFG3: cfg3})
    chosen = settings(pmu, PATIENT | {"derive": "positive"}, state_folder=tmp_path)
    async with Service(chosen) as service:
        historian = await bench.historian(service)
        await until(lambda: len(historian.configs[-1].pmus[0].phasors) == 8)
    pmu.stop()
    async with Service(chosen) as service:
        assert (await bench.historian(service)).configs == historian.configs[-1:]


@pytest.mark.parametrize(
    ("form", "output"), [(Format(15), {}), (Format(0), {"idcode": 70}), (Format(2), {"rate": RATE})]
)
async def test_the_journal_gives_back_what_was_sent_through_reloads(bench, tmp_path, capsys, form, output):
    pmu = await bench.pmu(ThreePhase(rate=RATE, form=form))

    def with_tables(*tables):
        journal = {"folder": tmp_path / "journal"}
        return settings({"url": pmu.url, "pmu": list(tables)}, PATIENT | {"idcode": 7} | output, journal=journal)

    async with Service(with_tables(TABLE)) as service:
        historian = await bench.historian(service, output.get("idcode", 7))
        for first, tables in (0, [TABLE | {"scale": {"IA": 20}}]), (20, []), (40, []):
            await pmu.play(range(first, first + 20), {10: None})
            await historian.through(first + 19)
            await service.reload(with_tables(*tables))
    assert (pmu.connections, len(historian.data)) == (1, 60)
    (tmp_path / "out.bin").write_bytes(b"".join(historian.frames))
    assert command("journal", "restore", tmp_path / "journal", tmp_path / "out.bin", "-o", tmp_path / "in.pcap") == 0
    assert "warning" not in capsys.readouterr().err
    frames = [frame.raw for frame in CaptureReader(tmp_path / "in.pcap")]
    assert decode_frame(frames[0]).config == pmu.device.config
    assert [raw for raw in frames if not raw[1] >> 4] == [pmu.device.data(tick) for tick in range(60) if tick != 10]
    assert command("journal", "list", tmp_path / "journal") == 0


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({}, "say which PMU"),
        ({"block": 0}, r"block in \[\[source.pmu\]\] number 2 of .*1 or more"),
        ({"idcode": 1}, "two tables have idcode = 1"),
        ({"idcode": 2, "swap": [["VA"]]}, "2 different names"),
        ({"idcode": 2, "scale": {"VA": 0}}, "give a factor"),
        ({"idcode": 2, "rotate": {"VA": 30}}, "did you mean rotate_deg"),
    ],
)
def test_a_bad_table_is_named(table, cause):
    with pytest.raises(PdcFilterError, match=cause):
        settings({"url": "tcp://127.0.0.1:1/7", "pmu": [{"idcode": 1}, table]})


@pytest.mark.parametrize(
    ("known", "step", "status", "words"),
    [
        (True, 'scale = { "I*" = 2 }', 0, "corrects IDCODE 700: scale"),
        (True, 'scale = { "X*" = 2 }', 1, "fits no phasor"),
        (False, 'scale = { "X*" = 2 }', 0, "will be checked when"),
        (False, 'swap = ["VA", "IA"]', 1, "a voltage and a current"),
    ],
)
def test_check_tries_the_corrections_where_it_can(tmp_path, capsys, known, step, status, words):
    (tmp_path / "cfg.bin").write_bytes(ThreePhase().frame.encode())
    lines = ["[[source]]", 'url = "tcp://127.0.0.1:1/7"', "config_file = 'cfg.bin'" * known, "[[source.pmu]]"]
    lines += ["idcode = 700", step, "[[output]]", 'listen = "tcp://127.0.0.1:2"']
    (tmp_path / "s.toml").write_text("\n".join(lines))
    assert command("check", tmp_path / "s.toml") == status
    assert words in "".join(capsys.readouterr())


async def test_commission_hears_a_settings_file_through_its_corrections(bench, tmp_path, capsys):
    pmu = await bench.pmu(
        ThreePhase(1, miswire=lambda sent: sent[:, [0, 2, 1, 3, 4, 5]] * [1, 1, 1, -1, 1, 1], rate=RATE)
    )
    lines = ["[[source]]", f'url = "{pmu.url}"', "[[source.pmu]]", "idcode = 700", 'rename = { IA = "LINE IA" }']
    lines += ['swap = ["VB", "VC"]', "[[source]]", 'url = "tcp://127.0.0.1:1/2"']
    (tmp_path / "s.toml").write_text("\n".join([*lines, "[[output]]", 'listen = "tcp://127.0.0.1:2"']))
    done = asyncio.ensure_future(asyncio.to_thread(command, "commission", tmp_path / "s.toml", "--seconds", "2"))
    await until(lambda: pmu.streaming)
    pmu.send(b"".join(pmu.device.data(tick) for tick in range(2 * RATE)))
    assert await done == 0
    printed = capsys.readouterr()
    assert 'rename = { "IA" = "LINE IA" }\nswap = [["VB", "VC"]]\nscale = { "LINE IA" = -1 }' in printed.out
    assert "phase_order" not in printed.out
    assert "127.0.0.1:1/2 was not examined" in printed.err
