"""Other people's implementations: tshark reads our frames, and pyPMU is a live source and a live client."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from c37118 import (
    AnalogChannel,
    Command,
    Configuration,
    DigitalWord,
    Format,
    FrameType,
    Layout,
    PhasorChannel,
    PmuConfig,
    StreamInfo,
)
from c37118.aio import Client, Server
from tests.support import pypmu, tshark, wire
from tests.support.loopback import Recorder, until

PHASORS = PhasorChannel("VA", scale=9.15527), PhasorChannel("IA", True, 0.45776)
PMU = PmuConfig("Station", 1, PHASORS, (AnalogChannel("MW"),), (DigitalWord(),), nominal_hz=50)


@pytest.mark.parametrize("form", [FrameType.CFG2, FrameType.CFG3])
def test_tshark_reads_every_format(form):
    config = Configuration(tuple(replace(PMU, idcode=k + 1, format=Format(k)) for k in range(16)), 50)
    magnitudes, angles = np.tile([130e3, 500], 16) + np.arange(32), np.linspace(-3, 3, 32)
    values = np.r_[magnitudes, angles, np.full(16, 49.95), np.full(16, 0.25)]
    data = Layout(config).encode(wire.IDCODE, wire.START, 20_000, np.arange(16) % 2 * 0x0200, values)
    others = wire.command(Command.SEND_CFG3), wire.wrap(0x11, b"text")
    command, header, cfg, read = frames = tshark.dissect([*others, wire.config_frame(config, form), data])

    assert all(frame.crc_is_good for frame in frames)
    assert (command.number("command"), header.number("frtype"), cfg.number("conf.numpmu")) == (6, 1, 16)
    assert read.numbers("data.data_modified") == [0, 1] * 8
    assert read.numbers("frequency_deviation_from_nominal") == [-50] * 8
    assert read.numbers("actual_frequency_value") == pytest.approx([49.95] * 8)
    assert np.array(read.phasors)[:, 0] == pytest.approx(magnitudes, rel=1e-3)
    assert np.array(read.phasors)[:, 1] == pytest.approx(np.degrees(angles), abs=0.05)


def test_tshark_would_notice_a_bad_crc():
    assert not tshark.dissect([wire.corrupt(wire.command(Command.DATA_ON))])[0].crc_is_good


async def test_pypmu_works_as_a_source_though_it_hangs_up_on_cfg3():
    seen = Recorder()
    with pypmu.Source() as source:
        sent = [source.send(wire.START, 20_000 * k, [(230e3 + k, 0.5), (400.0, -0.25)], -71) for k in range(5)]
        async with Client(source.url, seen):
            await until(lambda: len(seen.frames) == 5)
    assert (seen.frames, source.connections) == (sent, 2)
    assert Layout(seen.info.config).decode(seen.frames[4]).values == pytest.approx(
        [230_004, 400, 0.5, -0.25, 49.929, 0]
    )


async def test_pypmu_works_as_a_client():
    config = Configuration((replace(PMU, format=Format(7)),), 50)
    values = np.array([130e3, 500, 0.5, -0.25, 49.95, 0])
    async with Server("tcp://:0") as server:
        server.set_config(StreamInfo(wire.IDCODE, config, header="hello"))
        with pypmu.client(server.endpoint.port, wire.IDCODE) as pdc:
            assert "hello" in (await asyncio.to_thread(pdc.get_header)).get_header()
            assert (await asyncio.to_thread(pdc.get_config)).get_station_name().strip() == "Station"
            pdc.start()
            await server.wait_for_client()
            server.send(Layout(config).encode(wire.IDCODE, wire.START, 20_000, 0, values))
            (block,) = (await asyncio.to_thread(pdc.get)).get_measurements()["measurements"]
    assert block["phasors"] == [(130e3, 0.5), (500, -0.25)]
    assert block["frequency"] == pytest.approx(49.95)
