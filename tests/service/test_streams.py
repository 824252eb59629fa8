"""What reaches a consumer through the running service."""

import asyncio
import socket
from dataclasses import replace

from c37118 import Command, CommandFrame, ConfigFrame, FrameType, HeaderFrame, decode_frame
from pdc_filter.conditioning.inputs.source import Source
from tests.support.live import ANY_PORT, HOST, PATIENT, RATE, Pmu, free_port, said, until
from tests.support.rig import INVALID, MODIFIED, Device


async def test_good_frames_pass_unchanged_and_damage_is_repaired(bench, logs):
    pmu = await bench.pmu()
    service, device = await bench.service(pmu), pmu.device
    historian = await bench.historian(service)
    corrupt = device.data(30)[:20] + b"\xff\xff" + device.data(30)[22:]
    await pmu.play(range(50), {20: None, 21: None, 30: corrupt, 40: device.data(40, [0, INVALID])})
    got = await historian.through(49)

    repaired = {20: [MODIFIED] * 2, 21: [MODIFIED] * 2, 30: [MODIFIED] * 2, 40: [0, MODIFIED]}
    assert list(got) == list(range(50))
    assert all(raw == device.data(tick) for tick, raw in got.items() if tick not in repaired)
    assert {tick: device.layout.stat(got[tick]).tolist() for tick in repaired} == repaired
    assert max(device.worst_tve(got[tick]) for tick in repaired) < 0.1
    await until(lambda: len(said(logs, "gap")) == 3)
    assert [entry["slots"] for entry in said(logs, "gap")] == [2, 1, 1]
    status = service.status()
    assert [link.crc_errors for link in status.links.values()] == [1]
    assert sum(status.outputs["output-1"].latency.counts) == 50


async def test_the_log_names_the_station_that_sent_suspect_data(bench, logs):
    pmu = await bench.pmu()
    await bench.service({"name": "north", "url": pmu.url})
    spiked = pmu.device.truth(250)
    spiked[2] *= 1.2
    await pmu.play(range(300), {250: pmu.device.data(250, values=spiked)})
    (entry,) = await until(lambda: said(logs, "detected: spike"))
    assert entry["first"] == "PMU 701 of north"


async def test_a_stall_gives_a_short_wait_estimates_and_a_long_wait_every_byte(bench):
    pmu = await bench.pmu()
    outputs = [{"listen": ANY_PORT, "wait_ms": 100}, {"listen": ANY_PORT, "wait_ms": 30_000}]
    service, device = await bench.service(pmu, outputs), pmu.device
    control, archive = [await bench.historian(endpoint.port) for endpoint in service.endpoints()]
    await pmu.play(range(40))
    await asyncio.sleep(0.5)
    await control.through(70)
    pmu.send(b"".join(map(device.data, range(40, 90))))
    await pmu.play(range(90, 100))

    assert await archive.through(99) == {tick: device.data(tick) for tick in range(100)}
    quick = await control.through(99)
    assert list(quick)[:100] == list(range(100))  # estimates go on, now that the PMU is silent again
    assert all((device.layout.stat(quick[tick]) == MODIFIED).all() for tick in range(40, 71))


async def test_an_output_can_forward_late_frames_and_mark_estimates_with_a_code(bench):
    pmu = await bench.pmu()
    output = {"listen": ANY_PORT, "wait_ms": 300, "forward_late": True, "estimate_code": "01"}
    historian, device = await bench.historian(await bench.service(pmu, output)), pmu.device
    await pmu.play(range(20))
    substitute = (await historian.through(20))[20]
    pmu.send(device.data(20))
    await until(lambda: device.data(20) in historian.data)
    assert (device.layout.stat(substitute) == 0x4000 | MODIFIED).all()


async def test_a_source_can_pass_test_mode(bench):
    pmu = await bench.pmu()
    historian = await bench.historian(await bench.service({"url": pmu.url, "pass_codes": ["10"]}))
    testing, faulty = pmu.device.data(10, 0x8000), pmu.device.data(11, 0xC000)
    await pmu.play(range(13), {10: testing, 11: faulty})
    got = await historian.through(12)
    assert got[10] == testing
    assert (pmu.device.layout.stat(got[11]) == MODIFIED).all()


async def test_several_sources_are_concentrated_in_order(bench):
    pmus = [await bench.pmu(Device(rate=RATE, idcode=k, time_base=base)) for k, base in [(7, 10**6), (8, 2**24 - 1)]]
    historian = await bench.historian(await bench.service(pmus, PATIENT | {"idcode": 9}), 9)
    await asyncio.gather(*(pmu.play(range(20)) for pmu in pmus))
    got = await historian.through(19)
    assert [block.idcode for block in historian.configs[0].pmus] == [700, 701, 800, 801]
    assert all(got[k][14:-2] == b"".join(pmu.device.data(k)[14:-2] for pmu in pmus) for k in range(20))


async def test_a_twin_covers_a_loss_before_any_estimate_is_made(bench):
    main, twin = await bench.pmu(), await bench.pmu()
    historian = await bench.historian(await bench.service({"url": main.url, "twins": [twin.url]}))
    await until(lambda: main.streaming and twin.streaming)
    await asyncio.gather(main.play(range(30), dict.fromkeys(range(10, 15))), twin.play(range(30), {20: None}))
    await historian.through(29)
    assert historian.data == [main.device.data(tick) for tick in range(30)]


async def test_clients_stay_connected_while_the_source_reconnects(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu)
    historian = await bench.historian(service)
    await pmu.play(range(20))
    await historian.through(19)
    pmu.hang_up()
    await pmu.play(range(20, 30))
    await until(lambda: service.status().engine.sources[service.settings.source[0].name].counts.frames == 30)
    assert list(await historian.through(29))[:30] == list(range(30))
    assert not historian.closed
    assert [link.reconnects for link in service.status().links.values()] == [1]


async def test_the_filter_and_its_client_may_start_before_the_source(bench, logs):
    pmu = Pmu()
    pmu.port = free_port()
    historian = await bench.historian(await bench.service(pmu), configured=False)
    await until(lambda: said(logs, "cannot open"))
    await pmu.start()
    bench.callback(pmu.stop)
    await pmu.play(range(5))
    assert len(await historian.through(4)) == 5
    assert historian.configs == [pmu.device.config]


async def test_a_slow_starter_is_not_reconnected(bench):
    pmu = await bench.pmu()
    historian = await bench.historian(await bench.service({"url": pmu.url, "timeout_s": 0.5}))
    await asyncio.sleep(1.5)
    await pmu.play(range(3))
    assert len(await historian.through(2)) == 3
    assert pmu.connections == 1


async def test_a_half_open_connection_is_replaced(bench, logs):
    pmu = await bench.pmu()
    await bench.service({"url": pmu.url, "timeout_s": 0.5})
    await pmu.play(range(3))
    await until(lambda: pmu.connections == 2)
    assert "no data" in said(logs, "lost a source")[0]["reason"]


async def test_a_wrong_idcode_gets_a_message_that_suggests_it(bench, logs):
    pmu = await bench.pmu()
    await bench.service({"url": pmu.url.removesuffix("7") + "8"})
    await until(lambda: said(logs, "IDCODE is 8"))


async def test_a_new_configuration_reaches_clients_before_its_data(bench):
    pmu = await bench.pmu()
    historian, old = await bench.historian(await bench.service(pmu)), pmu.device
    await pmu.play(range(20), {tick: old.data(tick, 0x0400) for tick in range(15, 20)})
    await historian.through(19)
    pmu.device = new = Device(("VI", "VII"), rate=RATE)
    await pmu.play(range(20, 30), {25: None})
    got = await historian.through(29)

    assert historian.configs == [old.config, new.config]
    assert historian.frames.index(historian.of_type(FrameType.CFG2)[1]) + 1 == historian.frames.index(new.data(20))
    assert list(got) == list(range(30))
    assert new.worst_tve(got[25]) < 0.1


async def test_a_frame_that_fits_no_configuration_is_counted_and_its_slot_rebuilt(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu)
    historian = await bench.historian(service)
    await pmu.play(range(20), {10: Device(("V",), rate=RATE).data(10)})
    assert list(await historian.through(19)) == list(range(20))
    assert [link.misfits for link in service.status().links.values()] == [1]


async def test_a_second_instance_with_no_gap_passes_what_it_is_given(bench):
    pmu = await bench.pmu()
    historian = await bench.historian(await bench.service(pmu, repair={"max_gap_s": 0}))
    frames = {8: pmu.device.data(8, MODIFIED), 9: pmu.device.data(9, INVALID), 10: None}
    await pmu.play(range(15), frames)
    await historian.through(14)
    assert historian.data == [frames.get(tick, pmu.device.data(tick)) for tick in range(15) if tick != 10]


async def test_a_repeated_configuration_changes_nothing(bench):
    pmu = await bench.pmu()
    historian = await bench.historian(await bench.service(pmu))
    await pmu.play(range(20), {10: pmu.device.frame.encode() + pmu.device.data(10)})
    assert await historian.through(19) == {tick: pmu.device.data(tick) for tick in range(20)}
    assert len(historian.configs) == 1


async def test_a_mirror_answers_with_the_sources_own_header_and_cfg3(bench):
    device = Device(rate=RATE)
    located = replace(device.config, pmus=tuple(replace(pmu, latitude=45.5) for pmu in device.config.pmus))
    answers = {
        Command.SEND_HEADER: HeaderFrame(idcode=7, text="bay 4"),
        Command.SEND_CFG3: ConfigFrame(idcode=7, version=2, config=located, frame_type=FrameType.CFG3),
    }
    pmu = await bench.pmu(device, answers)
    historian = await bench.historian(await bench.service(pmu, PATIENT | {"idcode": 70}), 70)
    await until(lambda: Command.SEND_CFG1 in pmu.commands)
    await pmu.play(range(1))
    await historian.through(0)
    historian.ask(Command.SEND_HEADER, Command.SEND_CFG3)
    cfg3 = decode_frame((await until(lambda: historian.of_type(FrameType.CFG3)))[0])
    assert (cfg3.idcode, cfg3.config.pmus[0].latitude) == (70, 45.5)
    assert decode_frame(historian.of_type(FrameType.HEADER)[0]).text == "bay 4"


async def test_a_clients_commands_never_reach_the_source(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu)
    meddler, historian = await bench.historian(service), await bench.historian(service)
    meddler.ask(Command.DATA_OFF, Command.EXTENDED, 0x0123, Command.SEND_CFG2)
    await until(lambda: len(meddler.configs) == 2)
    await pmu.play(range(5))
    await historian.through(4)
    assert not {Command.EXTENDED, 0x0123} & set(pmu.commands)
    assert not meddler.data


async def test_a_stalled_consumer_is_dropped_and_counted_while_others_get_everything(bench):
    pmu = await bench.pmu(Device(("VIIIIIIIIIII",) * 100, rate=RATE))
    output = PATIENT | {"max_queue_mb": 0.5}
    service = await bench.service(pmu, output, repair={"method": "hold"})
    historian, sent = await bench.historian(service), 0
    stalled = bench.enter_context(socket.socket())
    stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    stalled.connect((HOST, service.endpoints()[0].port))
    stalled.sendall(CommandFrame(idcode=7, command=Command.DATA_ON).encode())
    await until(lambda: pmu.streaming)
    while not service.status().outputs["output-1"].dropped and sent < 3000:
        pmu.send(b"".join(map(pmu.device.data, range(sent, sent + 20))))
        sent += 20
        await until(lambda last=sent: len(historian.frames) > last)
    clients = service.status().outputs["output-1"]
    assert (clients.dropped, clients.clients, len(historian.data)) == (1, 1, sent)


async def test_a_failing_observer_stops_neither_the_stream_nor_other_observers(bench, logs):
    class Observer:
        def __init__(self, fails):
            self.fails, self.frames = fails, []

        def received(self, source, raw):
            self.frames.append(raw)
            assert not self.fails

        def notify(self, notice):
            pass

    pmu, observers = await bench.pmu(), [Observer(fails=True), Observer(fails=False)]
    service = await bench.service(pmu, observers=observers)
    historian = await bench.historian(service)
    await pmu.play(range(10))
    await historian.through(9)
    await until(lambda: observers[1].frames == historian.data)
    assert service.status().faults == len(said(logs, "an observer failed")) == 10


async def test_a_fault_in_one_sources_frame_costs_only_that_frame(bench, logs, monkeypatch):
    pmu, receive = await bench.pmu(), Source.receive

    def failing(source, link, raw, now):
        assert raw != pmu.device.data(12)
        receive(source, link, raw, now)

    monkeypatch.setattr(Source, "receive", failing)
    historian = await bench.historian(await bench.service(pmu))
    await pmu.play(range(20))
    got = await historian.through(19)
    assert list(got) == list(range(20))
    assert (pmu.device.layout.stat(got[12]) == MODIFIED).all()
    assert len(said(logs, "could not be handled")) == 1
