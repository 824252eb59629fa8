"""The running filter against independent software: Wireshark's dissector, and pyPMU on either side."""

import asyncio

import numpy as np
import pytest

from c37118 import Format
from tests.support import pypmu
from tests.support.live import RATE, until
from tests.support.rig import INVALID, START, Device
from tests.support.tshark import dissect


@pytest.mark.parametrize("form", [Format(15), Format(0)], ids=["float polar", "integer rectangular"])
async def test_tshark_reads_the_output_and_sees_which_blocks_are_estimates(bench, form):
    device = Device(rate=RATE, form=form)
    pmu = await bench.pmu(device)
    historian = await bench.historian(await bench.service(pmu))
    await pmu.play(range(30), {20: None, 25: device.data(25, [0, INVALID])})
    await historian.through(29)
    config, *frames = await asyncio.to_thread(dissect, historian.frames)

    assert len(frames) == 30
    assert all(frame.crc_is_good for frame in (config, *frames))
    marked = {tick: frame.numbers("data.data_modified") for tick, frame in enumerate(frames)}
    assert {tick: bits for tick, bits in marked.items() if any(bits)} == {20: [1, 1], 25: [0, 1]}
    for tick, frame in enumerate(frames):
        (magnitudes, degrees), truth = np.transpose(frame.phasors), device.truth(tick)
        assert frame.numbers("data.status") == [0, 0]
        assert magnitudes == pytest.approx(truth[device.layout.magnitudes], rel=1e-3)
        assert degrees == pytest.approx(np.degrees(truth[device.layout.angles]), abs=0.05)


async def test_pypmu_is_a_source(bench):
    source = bench.enter_context(pypmu.Source())
    historian = await bench.historian(await bench.service({"url": source.url}))
    await until(lambda: source.connections > 1)  # it hangs up on the request for CFG-3
    sent = {}
    for tick in (*range(20), *range(21, 25)):
        sent[tick] = source.send(START, 20_000 * tick + 1, [(130e3, 0.5), (400.0, 0.2)])
        await asyncio.sleep(0.02)
    got = await historian.through(24)

    assert {tick: got[tick] for tick in sent} == sent
    (rebuilt,) = (await asyncio.to_thread(dissect, [historian.frames[0], got[20]]))[1:]
    assert rebuilt.numbers("data.data_modified") == [1]
    assert np.array(rebuilt.phasors) == pytest.approx(np.array([[130e3, 28.648], [400, 11.459]]), rel=1e-4)


async def test_pypmu_is_a_client(bench):
    device = Device(("VI",), rate=RATE, form=Format.POLAR | Format.FLOAT_PHASORS)
    pmu = await bench.pmu(device)
    service = await bench.service(pmu)
    pdc = bench.enter_context(pypmu.client(service.endpoints()[0].port, device.idcode))
    assert (await asyncio.to_thread(pdc.get_config)).get_data_rate() == RATE
    pdc.start()
    await asyncio.to_thread(pdc.get_config)  # its answer proves that data is on
    await pmu.play(range(1, 26), {20: None})
    frames = await asyncio.to_thread(lambda: [pdc.get().get_measurements() for _ in range(25)])

    for tick, frame in enumerate(frames, 1):
        assert frame["time"] == pytest.approx(START + tick / RATE, abs=1e-4)
        magnitudes, angles = np.transpose(frame["measurements"][0]["phasors"])
        assert np.r_[magnitudes, angles] == pytest.approx(device.truth(tick)[:4], rel=1e-3)
