"""Converted outputs on real sockets: every configuration frame that a client can ask for fits the data."""

import asyncio
import signal
from dataclasses import replace

import numpy as np
import pytest

from c37118 import AnalogChannel, Command, ConfigFrame, Format, FrameType, decode_frame
from c37118.config import Component
from tests.support.converting import read, with_extras
from tests.support.live import ANY_PORT, PATIENT, RATE, said, settings, until
from tests.support.rig import MODIFIED, Device, tick_of
from tests.support.tshark import dissect

REQUESTS = {FrameType.CFG1: Command.SEND_CFG1, FrameType.CFG2: Command.SEND_CFG2, FrameType.CFG3: Command.SEND_CFG3}
BY_SELECTION, WITH_FIR = 1 << 3, 1 << 4


async def asked(historian, form):
    before = len(historian.of_type(form))
    historian.ask(REQUESTS[form])
    await until(lambda: len(historian.of_type(form)) > before)
    return decode_frame(historian.of_type(form)[-1]).config


async def described(bench, device, **phasor_fields):
    """A PMU that also has a CFG-1 with more channels, and a CFG-3 with more facts."""
    offered = tuple(replace(pmu, phasors=pmu.phasors * 2) for pmu in device.config.pmus)
    full = tuple(
        replace(
            pmu,
            phasors=tuple(replace(p, component=Component.PHASE_B, **phasor_fields) for p in pmu.phasors),
            analogs=tuple(AnalogChannel(analog.name, scale=0.5, offset=3) for analog in pmu.analogs),
            latitude=45.5,
            window_us=70_000,
            group_delay_us=35_000,
        )
        for pmu in device.config.pmus
    )
    cfg1 = ConfigFrame(idcode=7, config=replace(device.config, pmus=offered), frame_type=FrameType.CFG1)
    cfg3 = ConfigFrame(idcode=7, config=replace(device.config, pmus=full), frame_type=FrameType.CFG3, version=2)
    return await bench.pmu(device, {Command.SEND_CFG1: cfg1, Command.SEND_CFG3: cfg3}), cfg3.config


async def with_its_sources_facts(historian):
    while (config := await asked(historian, FrameType.CFG3)).pmus[0].latitude != 45.5:
        await asyncio.sleep(0.1)
    return config


@pytest.mark.posix
async def test_the_command_converts_by_its_flags(bench, tmp_path):
    pmu = await bench.pmu(with_extras(rate=RATE))
    flags = "--pmus 701 --channels V0,MW --rate 50 --anti-alias --format integer --coordinates rectangular --bounds"
    more = ["--full-scale", "voltages=200000", "--wait-ms", 30_000, "--source", pmu.url, "--listen", ANY_PORT]
    program = bench.program([*flags.split(), *more], tmp_path / "log")
    historian = await bench.historian(await program.port())
    await pmu.play(range(60), {40: None})
    await historian.through(24)
    assert (await program.end(signal.SIGTERM))[0] == 0
    frames = await historian.through(29)

    (config,) = historian.configs
    (block,) = config.pmus
    assert (config.data_rate, block.idcode, block.format, list(frames)) == (50, 701, 0, list(range(30)))
    assert [channel.name for channel in (*block.phasors, *block.analogs)] == ["V0", "MW", "BOUND 0.01%TVE"]
    assert block.phasors[0].scale == pytest.approx(200e3 / 32767, rel=1e-5)
    clean, touched = read(config, frames[10]), read(config, frames[20])
    assert (clean.stat, clean.analogs[1], touched.analogs[1] > 0) == ([MODIFIED], 0, True)
    assert abs(clean.phasors[0]) == pytest.approx(pmu.device.truth(20)[2], rel=1e-4)
    assert all(frame.crc_is_good for frame in dissect(historian.frames))


@pytest.mark.parametrize("concentrates", [False, True])
async def test_cfg1_cfg2_and_cfg3_all_fit_the_data_through_a_change_at_the_source(bench, concentrates):
    pmu, _ = await described(bench, with_extras(rate=RATE))
    options = {"format": "integer", "channels": ["V*", "MW"], "bounds": True} | ({"rate": RATE} if concentrates else {})
    service = await bench.service(pmu, PATIENT | options)
    historian = await bench.historian(service)
    await with_its_sources_facts(historian)

    async def check(tick, voltages):
        await pmu.play([tick])
        await until(lambda: historian.data and tick_of(historian.configs[-1], historian.data[-1]) == tick)
        truth = read(pmu.device.config, pmu.device.data(tick)).phasors[voltages]
        for config in [historian.configs[-1], *[await asked(historian, form) for form in REQUESTS]]:
            assert read(config, historian.data[-1]).phasors == pytest.approx(truth, rel=2e-4)

    await check(0, [0, 2])
    pmu.device, pmu.answers = Device(("IVV",), rate=RATE, form=Format(1), config_count=1), {}
    pmu.send(pmu.device.frame.encode())
    await check(1, [1, 2])
    assert service.status().faults == 0


@pytest.mark.parametrize(
    "options",
    [{"format": "float"}, {"coordinates": "rectangular"}, {"channels": ["phasors", "analogs"], "bounds": True}],
)
async def test_a_reader_of_cfg3_gets_what_it_would_have_from_the_source(bench, options):
    pmu, own = await described(bench, with_extras(("V",), rate=RATE, form=Format(1)), scale=10.5, angle_offset_rad=0.25)
    historian = await bench.historian(await bench.service(pmu, PATIENT | options))
    config = await with_its_sources_facts(historian)
    await pmu.play([0])
    got = read(config, (await historian.through(0))[0]).phasors
    (phasor,) = config.pmus[0].phasors
    if Format.FLOAT_PHASORS in config.pmus[0].format:  # as the standard's formula has it
        got *= phasor.scale * np.exp(-1j * phasor.angle_offset_rad)
    assert got == pytest.approx(read(own, pmu.device.data(0)).phasors, rel=2e-4)
    assert (phasor.component, config.pmus[0].analogs[:2]) == (Component.PHASE_B, own.pmus[0].analogs)


@pytest.mark.parametrize(
    ("anti_alias", "flag", "window_us", "delay_us"),
    [(False, BY_SELECTION, 70_000, 35_000), (True, WITH_FIR, 570_000, 285_000)],
)
async def test_cfg3_says_how_the_rate_was_lowered_and_with_what_delay(bench, anti_alias, flag, window_us, delay_us):
    pmu, _ = await described(bench, Device(("V",), rate=RATE))
    historian = await bench.historian(await bench.service(pmu, PATIENT | {"rate": 20, "anti_alias": anti_alias}))
    config = await with_its_sources_facts(historian)
    (block,) = config.pmus
    assert (config.data_rate, block.phasors[0].modifications) == (20, flag)
    assert (block.window_us, block.group_delay_us) == (window_us, delay_us)
    (dissected,) = dissect(historian.of_type(FrameType.CFG3)[-1:])
    assert dissected.number("conf.phasor_mod.downsampled_fir") == anti_alias
    assert dissected.number("conf.phasor_mod.downsampled_reselect") == (not anti_alias)


async def test_a_reload_converts_for_the_clients_that_are_connected(bench, logs):
    pmu = await bench.pmu()
    service = await bench.service(pmu)
    historian = await bench.historian(service)
    await pmu.play(range(3))
    await historian.through(2)
    await service.reload(settings(pmu, PATIENT | {"bounds": True, "channels": ["V0", "VX"]}))
    await pmu.play(range(3, 6))
    await historian.through(5)
    await service.reload(settings(pmu))
    await pmu.play(range(6, 9))
    frames = await historian.through(8)

    before, during, after = historian.configs
    assert before == after == pmu.device.config
    assert [frames[tick] == pmu.device.data(tick) for tick in range(9)] == [True] * 3 + [False] * 3 + [True] * 3
    assert read(during, frames[4]).analogs == [0, 0]
    assert said(logs, "channels has VX, which fits no channel")


async def test_a_filters_last_frames_leave_when_its_source_goes(bench):
    pmu = await bench.pmu()
    options = {"listen": ANY_PORT, "rate": 50, "anti_alias": True}
    historian = await bench.historian(await bench.service(pmu, options, repair={"max_gap_s": 0}))
    await pmu.play(range(30))
    await historian.through(9)
    pmu.stop()
    assert list(await historian.through(14)) == list(range(15))
