"""An STTP publisher as a source, over loopback."""

import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest

from c37118 import Layout
from pdc_filter.service.service import Service
from pdc_filter.service.sttp import past
from pdc_filter.service.sttp.devices import fleet_of
from pdc_filter.service.sttp.machine_code import bind
from sttpwire.aio.publisher import Publisher
from sttpwire.catalog import Catalog
from sttpwire.jobs import finish
from sttpwire.messages import Response, response
from sttpwire.metadata import Signal
from sttpwire.values import BAD_DATA, BAD_TIME, CALCULATED_VALUE
from tests.support.live import HOST, PATIENT, RATE, said, settings, until
from tests.support.recordings import data_frames, run
from tests.support.sttp import fleet, guid, instant, subscribe

FLEET = fleet("ELM", "OAK", rate=RATE)
STTP = PATIENT | {"name": "out", "listen": f"sttp://{HOST}:0"}
OAK = [f"OAK:{suffix}" for suffix in ("FQ", "DF", "PM1", "PA1", "PM2", "PA2", "AV1", "DV1")]


async def upstream(bench, metadata=FLEET):
    publisher = await bench.enter_async_context(Publisher(f"sttp://{HOST}:0", bind=bind))
    publisher.set_catalog(Catalog(metadata))
    return publisher


async def play(publisher, span, odd=None, metadata=FLEET, **usual):
    """Packets end in the middle of instants. `odd` has the arguments of `instant`, by tick."""
    await until(lambda: any(client.streaming for client in publisher.clients))
    for tick in span:
        values = instant(metadata, tick, RATE, **(odd or {}).get(tick, usual))
        publisher.publish(values.only(slice(5)))
        await asyncio.sleep(1 / RATE)
        publisher.publish(values.only(slice(5, None)))


def as_sent(tick, **odd):
    values = instant(FLEET, tick, RATE, **odd)
    return {
        FLEET.signals[k].PointTag: (x, flags, time)
        for k, time, flags, x in zip(*(a.tolist() for a in values), strict=True)
    }


@pytest.mark.parametrize("options", ["", "?tssc=false"])
async def test_it_leaves_as_c37118_with_what_was_missing_or_flagged_estimated(bench, options):
    publisher = await upstream(bench)
    historian = await bench.historian(await bench.service({"url": f"{publisher.endpoint}/7{options}"}))
    odd = {
        20: {"without": ["OAK"]},
        22: {"without": ["ELM:PA1"]},
        24: {"flags": {"OAK:PM2": BAD_DATA}, "values": {"OAK:PM2": 0}},
        26: {"without": ["ELM", "OAK"]},
        28: {"flags": {"ELM:FQ": BAD_TIME, "OAK:FQ": CALCULATED_VALUE}},
        30: {"values": {"ELM:SF": 0x88000, "ELM:PM1": 0}},
    }
    await play(publisher, range(35), odd)
    got, config = await historian.through(34), historian.configs[-1]
    assert [(pmu.station, pmu.idcode, [p.name for p in pmu.phasors]) for pmu in config.pmus] == [
        ("ELM", 1, ["VA", "IA"]),
        ("OAK", 2, ["VA", "IA"]),
    ]
    layout = Layout(config)
    stat, values, _ = layout.decode_many([got[tick] for tick in range(35)])
    marked = {20: [0, 0x200], 22: [0x200, 0], 24: [0, 0x200], 26: [0x200] * 2, 28: [0x2000, 0x200], 30: [0x200, 0]}
    assert stat.tolist() == [marked.get(tick, [0, 0]) for tick in range(35)]
    level = [130e3, 400] * 2 + [np.radians(100), np.radians(-110)] * 2 + [60.02] * 2
    assert np.allclose(values[:, :10], level, rtol=1e-3)
    assert values[22, 0] == as_sent(22)["ELM:PM1"][0]
    assert layout.digitals([got[20]]).tolist() == [[5, 5]]


@pytest.mark.parametrize("output", [{}, {"pmus": [1, 2]}, {"bounds": True, "coordinates": "rectangular"}])
async def test_sttp_in_and_out_keeps_all_that_was_good(bench, output):
    publisher = await upstream(bench)
    service = await bench.service({"url": str(publisher.endpoint)}, STTP | output)
    consumer = await subscribe(bench, service.endpoints()[0], RATE)
    odd = {
        20: {"without": ["OAK"]},
        22: {"flags": {"ELM:PM1": 0x0100_0002, "OAK:AV1": BAD_DATA, "OAK:FQ": CALCULATED_VALUE}},
        24: {"without": ["ELM:AV1", "ELM:DV1"]},
        26: {"flags": {"ELM:PA2": BAD_DATA}, "values": {"ELM:PA2": 0}},
    }
    await play(publisher, range(30), odd)
    got = await consumer.through(29)
    assert [signal for signal in consumer.metadata.signals if "TVE" not in signal.PointTag] == FLEET.signals
    assert [device.UniqueID for device in consumer.metadata.devices] == [guid("ELM"), guid("OAK")]
    replaced = {20: [*OAK, "OAK:SF"], 26: ["ELM:PA2", "ELM:SF"]}
    for tick in range(30):
        kept = {
            tag: entry for tag, entry in got[tick].items() if "TVE" not in tag and tag not in replaced.get(tick, ())
        }
        assert kept == {
            tag: e for tag, e in as_sent(tick, **odd.get(tick, {})).items() if tag not in replaced.get(tick, ())
        }
    assert consumer.flagged(20) == dict.fromkeys(OAK, CALCULATED_VALUE)
    assert consumer.flagged(26) == {"ELM:PA2": CALCULATED_VALUE}


async def test_past_time_has_the_flags_that_came_and_the_signals_that_left(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(past, "_WRITTEN_WITHIN_S", 0.0)
    publisher = await upstream(bench)
    chosen = settings({"url": str(publisher.endpoint)}, STTP, archive={"folder": tmp_path})
    odd = {3: {"flags": {"OAK:FQ": CALCULATED_VALUE, "ELM:PM1": 2}}, 5: {"without": ["ELM:AV1", "OAK:PA1"]}}
    async with Service(chosen) as service:
        live = await subscribe(bench, service.endpoints()[0], RATE)
        await play(publisher, range(8), odd)
        await live.through(7)
    service = await bench.enter_async_context(Service(chosen))
    later = await subscribe(
        bench, service.endpoints()[0], RATE, expression="FILTER ActiveMeasurements", past_s=(0, 2e9)
    )
    await until(lambda: later.is_complete)
    for tick in range(8):
        assert later.flagged(tick) == live.flagged(tick)
        assert later.got[tick].keys() == live.got[tick].keys()
    assert later.flagged(3) == odd[3]["flags"]


async def test_a_correction_changes_its_phasor_alone_and_no_guid(bench):
    publisher = await upstream(bench)
    source = {"url": str(publisher.endpoint), "pmu": {"idcode": 1, "scale": {"IA": 2.0}, "rename": {"VA": "BUS"}}}
    consumer = await subscribe(bench, (await bench.service(source, STTP)).endpoints()[0], RATE)
    await play(publisher, range(3))
    got, sent = (await consumer.through(2))[2], as_sent(2)
    assert consumer.metadata.signals == FLEET.signals
    assert got.pop("ELM:PM2")[0] == pytest.approx(2 * sent.pop("ELM:PM2")[0])
    assert got.pop("ELM:PA2")[0] == pytest.approx(sent.pop("ELM:PA2")[0] - 360)
    assert got == sent


async def test_one_missing_device_does_not_make_the_others_late_for_a_wait(bench):
    publisher = await upstream(bench)
    service = await bench.service({"url": str(publisher.endpoint)}, STTP | {"wait_ms": 1000})
    consumer = await subscribe(bench, service.endpoints()[0], RATE)
    await play(publisher, range(21), {20: {"without": ["OAK"]}})
    await consumer.through(20)
    assert list(consumer.flagged(20)) == OAK


async def test_a_filter_a_new_device_and_a_50_hz_grid(bench):
    publisher = await upstream(bench)
    url = f"{publisher.endpoint}/7?filter=FILTER ActiveMeasurements WHERE Device <> 'OAK' AND SignalType LIKE '*F*'"
    historian = await bench.historian(await bench.service({"url": url}))
    await play(publisher, range(5), values={"ELM:FQ": 50.01})
    publisher.set_catalog(Catalog(more := fleet("ELM", "OAK", "YEW", rate=RATE)))
    await until(lambda: len(historian.configs[-1].pmus) == 2)
    await play(publisher, range(5, 10), metadata=more, values={"ELM:FQ": 50.01, "YEW:FQ": 50.01})
    assert list(await historian.through(9)) == list(range(10))
    assert [(p.station, p.nominal_hz, p.phasors) for p in historian.configs[-1].pmus] == [
        ("ELM", 50, ()),
        ("YEW", 50, ()),
    ]


async def test_a_source_too_wide_for_c37118_leaves_by_sttp_and_is_refused_where_it_cannot_go(bench, tmp_path, logs):
    analogs = [Signal("ELM", "", guid(str(k)), f"ELM{k}:AV1", f"ELM-AV{k}", "ALOG") for k in range(2, 16_500)]
    wide = replace(FLEET, signals=[*FLEET.signals, *analogs])
    publisher = await upstream(bench, wide)
    outputs = [STTP, PATIENT, PATIENT | {"pmus": 2}]
    folders = {name: {"folder": tmp_path / name} for name in ("journal", "archive")}
    service = await bench.service({"url": f"{publisher.endpoint}/7"}, outputs, state_folder=tmp_path, **folders)
    consumer = await subscribe(bench, service.endpoints()[0], RATE, expression="OAK:FQ;ELM16499:AV1")
    historian = await bench.historian(service.endpoints()[2].port)
    await play(publisher, range(4), {2: {"without": ["OAK"]}}, wide)
    assert len((await consumer.through(3))[3]) == 2
    assert consumer.flagged(2) == {"OAK:FQ": CALCULATED_VALUE}
    assert list(await historian.through(3)) == list(range(4))
    assert said(logs, "and C37.118 allows 65535")
    assert said(logs, "too wide for the archive")
    assert not service.status().faults
    refused = await asyncio.to_thread(run, "record", publisher.endpoint, "-o", tmp_path / "a.pcap", "--seconds", 9)
    assert "choose fewer devices" in refused.err


async def test_the_state_folder_keeps_the_guids_while_the_publisher_is_down(bench, tmp_path):
    publisher = await upstream(bench)
    chosen = settings({"url": str(publisher.endpoint)}, STTP, state_folder=tmp_path)
    async with Service(chosen) as service:
        before = (await subscribe(bench, service.endpoints()[0])).metadata
    await publisher.close()
    service = await bench.enter_async_context(Service(chosen))
    assert (await subscribe(bench, service.endpoints()[0])).metadata == before


async def test_a_broken_block_costs_that_source_its_connection_and_no_other_anything(bench, logs):
    publisher, pmu = await upstream(bench), await bench.pmu()
    outputs = [PATIENT | {"sources": name} for name in "ab"]
    service = await bench.service(
        [{"name": "a", "url": pmu.url}, {"name": "b", "url": str(publisher.endpoint)}], outputs
    )
    historians = [await bench.historian(end.port, code) for end, code in zip(service.endpoints(), (7, 1), strict=True)]
    await play(publisher, range(5))
    (peer,) = publisher._peers.by_address.values()
    peer.channel.write(response(Response.DATA, 2, b"\x08\0\0\0\1\x55\0\0\x1f"))
    await pmu.play(range(5))
    (lost,) = await until(lambda: said(logs, "lost a source"))
    assert "a data packet is broken" in lost["reason"]
    await until(lambda: service.status().links["b"].reconnects)
    await play(publisher, range(400, 405))
    assert list(await historians[0].through(4)) == list(range(5))
    assert set(await historians[1].through(404)) >= {*range(5), *range(400, 405)}
    assert service.status().links["b"].crc_errors == 1


@pytest.mark.parametrize(("ends", "phasors", "analogs"), [("FQ PM1", 0, 1), ("PM1 PA1 PA2", 1, 1), ("PM1", 1, 0)])
def test_half_a_phasor_is_named_and_passes_as_an_analog(ends, phasors, analogs):
    config, (warning,) = finish(fleet_of(FLEET, [guid("ELM" + end) for end in ends.split()], 0, 60))
    assert (len(config.pmus[0].phasors), len(config.pmus[0].analogs)) == (phasors, analogs)
    assert warning.startswith(f"half a phasor is never estimated: ELM:{ends.split()[-1]};")


async def test_a_subscription_to_nothing_is_logged(bench, logs):
    service = await bench.service({"url": str((await upstream(bench)).endpoint)}, STTP)
    result = await asyncio.to_thread(run, "inspect", f"{service.endpoints()[0]}?filter=ELM:NOPE", "--seconds", "0.1")
    assert "its devices are ELM, OAK" in result.err
    assert said(logs, "subscribed to no signal")


def test_devices_at_another_rate_and_stray_signals_are_named_and_idcodes_are_made_unique():
    metadata = fleet("ASH", "ELM", "OAK")
    devices = [device._replace(AccessID="5") for device in metadata.devices]
    devices[1] = devices[1]._replace(FramesPerSecond="60")
    stray = Signal(SignalID=guid("mw"), SignalAcronym="CALC")
    metadata = replace(metadata, devices=devices[::-1], signals=[stray, *metadata.signals[::-1]])

    def read(rate):
        config, warnings = finish(fleet_of(metadata, [signal.SignalID for signal in metadata.signals], rate, 60))
        return config.data_rate, {pmu.station: pmu.idcode for pmu in config.pmus}, warnings

    rate, idcodes, (strays, left_out) = read(0)
    assert (rate, list(idcodes), idcodes["ASH"], len(set(idcodes.values()))) == (30, ["ASH", "OAK"], 5, 2)
    assert strays.startswith("1 signals are left out")
    assert left_out == "left out, at 60 frames/s: ELM; add a source with the same URL and rate=60"
    assert read(60)[:2] == (60, {"ELM": 5})
    assert len(read(50)[1]) == 3


@pytest.mark.parametrize("name", ["inspect", "record", "evaluate", "commission"])
async def test_the_commands_take_an_sttp_source(bench, tmp_path, name):
    publisher = await upstream(bench, metadata := fleet("ELM", "OAK"))
    options = {"record": ("-o", tmp_path / "a.pcap", "--seconds", 1), "evaluate": ("--seconds", 10, "--json")}
    arguments = name, f"{publisher.endpoint}", *options.get(name, ("--seconds", 1, "--json"))
    running, tick = asyncio.create_task(asyncio.to_thread(run, *arguments)), 0
    while not running.done():
        publisher.publish(instant(metadata, tick))
        tick += 1
        await asyncio.sleep(0.003)
    result = await running
    assert result.status == 0, result.err
    if name == "record":
        assert len(data_frames(tmp_path / "a.pcap")) > 10
    else:
        assert json.loads(result.out)
        assert {"inspect": "OAK", "evaluate": "tve", "commission": '"pmus": 2'}[name] in result.out
