"""An output as an STTP publisher, over loopback."""

import asyncio
import math
import socket
import struct
from dataclasses import replace

import aiohttp
import numpy as np
import pytest
import trustme
from sttp.config import Config
from sttp.settings import Settings as TheirSettings
from sttp.subscriber import Subscriber as TheirSubscriber

from c37118 import AnalogChannel, DigitalWord
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.service import Service
from pdc_filter.service.sttp import past
from sttpwire.messages import Command, Modes, command
from sttpwire.subscriber import EVERY_MEASUREMENT
from sttpwire.subscription import Subscription
from sttpwire.values import BAD_DATA, BAD_TIME, CALCULATED_VALUE, SYSTEM_ERROR
from tests.support.live import HOST, PATIENT, RATE, free_port, said, settings, until
from tests.support.recordings import succeed
from tests.support.rig import INVALID, START, Device
from tests.support.sttp import subscribe
from tests.support.three_phase_device import ThreePhase

STTP = PATIENT | {"name": "out", "listen": f"sttp://{HOST}:0"}
FIRST = [f"PMU_700:{name}" for name in ("FQ", "DF", "V0.MAG", "V0.ANG", "I1.MAG", "I1.ANG")]


async def serving(bench, device=None, **output):
    pmu = await bench.pmu(device)
    service = await bench.service(pmu, STTP | output)
    return pmu, service, await subscribe(bench, service.endpoints()[0], output.get("rate", RATE))


def lacking(device, tick, column):
    values = device.truth(tick)
    values[column] = np.nan
    return device.data(tick, values=values)


@pytest.mark.parametrize("way", ["tssc", "compact", "udp"])
async def test_gpas_subscriber_gets_every_value_and_knows_the_estimates(bench, way):
    pmu = await bench.pmu()
    port = (await bench.service(pmu, STTP)).endpoints()[0].port
    theirs, got, errors = TheirSubscriber(), [], []
    theirs.statusmessage_logger, theirs.errormessage_logger = lambda _: None, errors.append
    theirs.newmeasurements_receiver = got.extend
    udp = TheirSettings(udpport=free_port(socket.SOCK_DGRAM), udpinterface=HOST) if way == "udp" else TheirSettings()
    theirs.subscribe("FILTER ActiveMeasurements WHERE Device = 'PMU_700' AND SignalType LIKE '%PH%'", udp)
    await asyncio.to_thread(theirs.connect, f"{HOST}:{port}", Config(compress_payloaddata=way == "tssc"))
    try:
        await until(lambda: theirs.subscribed)
        await pmu.play(range(30), {20: None})
        await until(lambda: len(got) == 120)
        kinds = [theirs.metadatacache.find_measurement_signalid(m.signalid).signaltypename for m in got[:4]]
        assert not errors
    finally:
        await asyncio.to_thread(theirs.dispose)
    assert kinds == ["VPHM", "VPHA", "IPHM", "IPHA"]
    assert [int(m.flags) for m in got] == [0] * 80 + [CALCULATED_VALUE] * 4 + [0] * 36
    truth = pmu.device.truth(29)
    expected = truth[0], np.degrees(truth[4]), truth[1], np.degrees(truth[5])
    assert [m.value for m in got[-4:]] == pytest.approx(expected, rel=1e-6)
    assert int(got[-1].timestamp) == pytest.approx((62_135_596_800 + START) * 10**7 + 29 * 10**7 // RATE, abs=10)


async def test_only_what_was_not_measured_is_flagged_and_faults_keep_their_meaning(bench):
    device = Device(rate=RATE, analogs=(AnalogChannel("MW"),), digitals=(DigitalWord(),))
    pmu = await bench.pmu(device)
    service = await bench.service({"url": pmu.url, "pass_codes": ["01"]}, STTP)
    consumer = await subscribe(bench, service.endpoints()[0], RATE)
    odd = {0: device.data(0, [INVALID, 0]), 20: lacking(device, 20, 1), 22: lacking(device, 22, 8)}
    odd |= {24: device.data(24, [INVALID, 0]), 26: device.data(26, [0x4000, 0x2000]), 28: device.data(28, [0x200, 0])}
    await pmu.play(range(30), odd)
    got = await consumer.through(29)
    assert set(consumer.flagged(0).values()) == {BAD_DATA}
    assert consumer.flagged(20) == {"PMU_700:I1.MAG": CALCULATED_VALUE}
    assert consumer.flagged(22) == {"PMU_700:FQ": CALCULATED_VALUE}
    assert consumer.flagged(24) == dict.fromkeys([*FIRST, "PMU_700:MW", "PMU_700:DV1"], CALCULATED_VALUE)
    assert {(tag[:7], flags) for tag, flags in consumer.flagged(26).items()} == {
        ("PMU_700", SYSTEM_ERROR),
        ("PMU_701", BAD_TIME),
    }
    assert consumer.flagged(28) == dict.fromkeys(FIRST, CALCULATED_VALUE)  # estimated upstream
    assert [got[tick]["PMU_700:SF"][0] for tick in (0, 19, 24, 26)] == [0x88000, 0, 0x200200, 0x14000]
    assert not any(consumer.flagged(tick) for tick in set(range(30)) - {0, 20, 22, 24, 26, 28})


async def test_the_estimate_code_and_the_bound_go_with_what_is_derived_from_an_estimate(bench):
    device = ThreePhase(rate=RATE)
    options = {"estimate_code": "10", "bounds": True, "derive": ["positive", "power"]}
    pmu, _, consumer = await serving(bench, device, **options)
    await pmu.play(range(30), {20: lacking(device, 20, 4)})
    got = await consumer.through(29)
    names = "IB.MAG", "I1.MAG", "I1.ANG", "MW", "MVAR"
    assert consumer.flagged(20) == {f"PMU_700:{name}": CALCULATED_VALUE | BAD_DATA for name in names}
    (bound,) = [tag for tag in got[20] if "700" in tag and "TVE" in tag]
    assert got[20][bound][0] > 0 == got[19][bound][0]


async def test_a_filtered_value_is_an_estimate_only_if_its_window_has_one(bench):
    pmu, _, consumer = await serving(bench, rate=RATE // 2, anti_alias=True)
    await pmu.play(range(80), {40: lacking(pmu.device, 40, 8)})
    await consumer.through(30)
    assert [tick for tick in range(31) if consumer.flagged(tick)] == list(range(15, 26))
    assert consumer.flagged(15) == {"PMU_700:FQ": CALCULATED_VALUE}


async def test_a_change_is_announced_and_moves_no_other_guid(bench):
    pmu, _, consumer = await serving(bench)
    await pmu.play(range(5))
    await consumer.through(4)
    before = {signal.PointTag: signal.SignalID for signal in consumer.metadata.signals}
    first, second = pmu.device.config.pmus
    added = replace(first, phasors=(replace(first.phasors[0], name="NEW"), *first.phasors), config_count=1)
    pmu.device.change(pmus=(second, added))
    pmu.send(pmu.device.frame.encode())
    await pmu.play(range(5, 10))
    got = await consumer.through(9)
    await until(lambda: len(consumer.metadata.signals) == len(before) + 2)
    assert {signal.PointTag: signal.SignalID for signal in consumer.metadata.signals}.items() > before.items()
    assert [len(got[tick]) for tick in range(10)] == [16] * 5 + [18] * 5
    assert (
        before["PMU_700:V0.MAG"] == "517f9b97-61ff-5a8d-8e9d-a21f242bd726"
    )  # openPDC deletes a point whose GUID changes


@pytest.mark.parametrize("more", [{}, {"bounds": True, "pmus": [700]}])
async def test_a_reload_adds_sttp_beside_c37118_and_the_metrics_count_both(bench, more):
    pmu, plain = await bench.pmu(), PATIENT | {"name": "out"} | more
    service = await bench.service(pmu, plain, http=f"{HOST}:0")
    historian = await bench.historian(service)
    await pmu.play(range(10))
    await historian.through(9)
    await service.reload(settings(pmu, plain | {"listen": [plain["listen"], STTP["listen"]]}, http=f"{HOST}:0"))
    consumer = await subscribe(bench, service.endpoints()[1], RATE)
    await pmu.play(range(10, 20), {15: None})
    assert list(await historian.through(19)) == list(range(20))
    assert list(await consumer.through(19)) == list(range(10, 20))
    assert consumer.flagged(15).items() >= dict.fromkeys(FIRST, CALCULATED_VALUE).items()
    async with aiohttp.ClientSession() as session, session.get(f"{service.http_url.rstrip('/')}/metrics") as reply:
        assert 'clients{output="out"} 2.0' in await reply.text()


async def test_a_fleet_too_large_for_a_frame_leaves_by_sttp(bench):
    pmus = [await bench.pmu(Device(["VI" * 140] * 10, rate=5, idcode=idcode)) for idcode in (1, 2, 3)]
    service = await bench.service(pmus, STTP, repair={"method": "hold"})
    consumer = await subscribe(bench, service.endpoints()[0], 5, expression="PMU_100:FQ;PMU_309:FQ")
    await asyncio.gather(*(pmu.play(range(3), {1: None} if pmu is pmus[2] else {}) for pmu in pmus))
    await consumer.through(2)
    assert sum(pmu.device.config.data_frame_size for pmu in pmus) > 65_535
    assert consumer.flagged(1) == {"PMU_309:FQ": CALCULATED_VALUE}


async def test_a_bad_subscriber_is_told_why_and_disturbs_no_other(bench, logs):
    pmu, service, consumer = await serving(bench)
    reader, writer = await asyncio.open_connection(HOST, service.endpoints()[0].port)
    writer.write(command(Command.MODES, Modes().encode()) + struct.pack(">I", 2**31))
    assert b"over the limit" in await reader.read()
    writer.close()
    refused = await subscribe(bench, service.endpoints()[0], subscribed=False, expression="FILTER " + "(" * 99)
    await until(lambda: len(refused.links) > 1)
    await pmu.play(range(5))
    assert len(await consumer.through(4)) == 5
    assert "refused the subscription: the filter expression" in refused.links[1]
    assert said(logs, "over the limit")
    assert service.status().outputs["out"].refused == 1


async def test_the_limits_on_clients_hold(bench):
    pmu, service, consumer = await serving(bench, max_clients=1)
    await subscribe(bench, service.endpoints()[0], subscribed=False)
    await until(lambda: service.status().outputs["out"].refused)
    assert [client.streaming for client in service.status().outputs["out"].known_clients] == [True]
    await service.reload(settings(pmu, STTP | {"allow": "192.0.2.1"}))
    await until(lambda: len(consumer.links) > 1)
    assert not service.status().outputs["out"].clients


@pytest.mark.parametrize("confirms", [True, False])
async def test_a_subscriber_that_stops_is_dropped_alone(bench, confirms):
    pmu = await bench.pmu(Device(["VI" * 50] * 20, rate=RATE))
    service = await bench.service(pmu, STTP | {"max_queue_mb": 0.1})
    consumer = await subscribe(bench, service.endpoints()[0], RATE, expression="PMU_700:FQ")
    stalled = bench.enter_context(socket.create_connection((HOST, service.endpoints()[0].port)))
    stalled.sendall(command(Command.MODES, Modes(tssc=False).encode()))
    stalled.sendall(command(Command.SUBSCRIBE, Subscription(EVERY_MEASUREMENT).encode("utf-8")))
    stalled.setblocking(False)
    await asyncio.get_running_loop().sock_recv(stalled, 1)
    stalled.send(command(Command.CONFIRM_CACHE) * confirms)
    tick = 0
    while not service.status().outputs["out"].dropped:
        await pmu.play([tick])
        await consumer.through(tick)
        tick += 1
    assert consumer.links == ["up"]


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("reverse", [False, True])
async def test_either_end_may_dial_with_tls_or_without(bench, tmp_path, secure, reverse):
    authority, ca, own = trustme.CA(), tmp_path / "ca.pem", tmp_path / "own.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(own)
    url = f"sttp{'s' * secure}://{HOST}:{free_port()}?reverse={reverse}"
    pmu = await bench.pmu()
    await bench.service(pmu, STTP | {"listen": url} | ({"tls": {"ca": ca, "certificate": own}} if secure else {}))
    consumer = await subscribe(bench, url + f"&ca={ca}&cert={own}" * secure, RATE)
    await pmu.play(range(5))
    assert len(await consumer.through(4)) == 5


async def test_past_time_is_served_from_the_archive_with_its_estimates_marked(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(past, "_WRITTEN_WITHIN_S", 0.0)
    pmu, archive = await bench.pmu(), {"folder": tmp_path}
    odd = {20: pmu.device.data(20, [INVALID, 0]), 22: lacking(pmu.device, 22, 1), 24: pmu.device.data(24, 0x200)}
    async with Service(settings(pmu, STTP, archive=archive)) as service:
        live = await subscribe(bench, service.endpoints()[0], RATE)
        await pmu.play(range(40), odd)
        await live.through(39)
    service = await bench.service(pmu, STTP, archive=archive)
    span = START + 10 / RATE, START + 30 / RATE
    later = await subscribe(bench, service.endpoints()[0], RATE, expression=EVERY_MEASUREMENT, past_s=span)
    await pmu.play(range(40, 45))
    await until(lambda: later.is_complete)
    assert later.got == {tick: live.got[tick] for tick in range(10, 31)}
    assert [len(later.flagged(tick)) for tick in (20, 22, 24)] == [6, 1, 12]
    capture = next(tmp_path.glob("output*/*/*.pcap.gz"))
    assert "command" not in "".join(succeed("inspect", capture)[1:])


async def test_without_an_archive_past_time_is_refused_with_the_reason(bench):
    _, service, _ = await serving(bench)
    refused = await subscribe(bench, service.endpoints()[0], subscribed=False, expression="", past_s=(START, math.inf))
    await until(lambda: len(refused.links) > 1)
    assert "past time cannot be served: this output is not archived" in refused.links[1]


@pytest.mark.parametrize(
    ("source", "output", "cause"),
    [
        ({"url": "sttp://h?speed=1"}, STTP, "no option 'speed'; its options are"),
        ({"url": "sttp://h?filter=Tag LIKE '%ab'"}, STTP, "write \\* or %25"),
        ({"url": "sttp://h", "twins": "tcp://h/1"}, STTP, "twins must all speak"),
        ({"url": "sttp://h", "config_file": "a.pcap"}, STTP, "remove config_file"),
        ({"url": "stp://h"}, STTP, "udp-push, sttp, sttps"),
        ({"url": "tcp://h/1"}, STTP | {"catch_up_s": 5}, "asks for past time itself"),
        ({"url": "tcp://h/1"}, {"listen": "sttp://h:0?reverse=true"}, "at which the subscriber"),
        ({"url": "tcp://h/1"}, {"listen": ["sttp://:7165", "tcp://:7165"]}, "need the same port"),
    ],
)
def test_mistakes_in_the_settings(source, output, cause):
    with pytest.raises(PdcFilterError, match=cause):
        settings(source, output)
