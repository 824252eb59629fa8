"""Changing settings while running, and remembering configurations between runs."""

import asyncio
import json

import pytest

from c37118 import C37118Error
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.journal import Reader
from pdc_filter.service.service import Service
from pdc_filter.service.state import StateFolder
from tests.support.live import HOST, PATIENT, RATE, free_port, said, settings, until
from tests.support.rig import INVALID, MODIFIED, Device


def named(name, pmu):
    return {"name": name, "url": pmu.url}


def mirror(name, **more):
    return PATIENT | {"name": name, "sources": name} | more


async def test_adding_and_removing_streams_leaves_the_others_alone(bench):
    a, b = await bench.pmu(), await bench.pmu(Device(rate=RATE, idcode=8))
    service = await bench.service(named("a", a), mirror("a"))
    steady, playing = await bench.historian(service), asyncio.create_task(a.play(range(60)))
    await steady.through(5)

    await service.reload(settings([named("a", a), named("b", b)], [mirror("a"), mirror("b")]))
    passing = await bench.historian(service.endpoints("b")[0].port, 8)
    await b.play(range(5))
    await passing.through(4)
    await service.reload(settings(named("a", a), mirror("a")))
    await until(lambda: passing.closed and not b.streaming)

    await playing
    assert await steady.through(59) == {tick: a.device.data(tick) for tick in range(60)}
    assert (a.connections, len(steady.configs), service.status().faults) == (1, 1, 0)


async def test_an_output_with_new_options_keeps_its_clients_and_its_history(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu)
    historian = await bench.historian(service)
    await pmu.play(range(20))
    await historian.through(19)
    await service.reload(settings(pmu, PATIENT | {"estimate_code": "01"}, repair={"method": "hold"}))
    await pmu.play(range(20, 30), {22: None})
    got = await historian.through(29)
    assert len(historian.data) == len(got) == 30
    assert (pmu.device.layout.stat(got[22]) == 0x4000 | MODIFIED).all()


async def test_a_source_can_move_to_another_address(bench):
    old, new = await bench.pmu(), await bench.pmu()
    service = await bench.service(named("a", old))
    historian = await bench.historian(service)
    await old.play(range(10))
    await historian.through(9)
    await service.reload(settings(named("a", new)))
    await new.play(range(10, 20))
    assert list(await historian.through(19))[:20] == list(range(20))
    await until(lambda: not old.streaming)


async def test_a_client_taken_off_the_allow_list_is_dropped(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu, PATIENT | {"allow": HOST})
    historian = await bench.historian(service)
    await service.reload(settings(pmu, PATIENT | {"allow": "192.0.2.1"}))
    await until(lambda: historian.closed)


@pytest.mark.parametrize("part", ["listen", "http", "journal"])
async def test_what_cannot_be_opened_leaves_the_old_settings_in_force(bench, tmp_path, part):
    pmu, taken = await bench.pmu(), (await bench.pmu()).port
    (tmp_path / "file").touch()
    service = await bench.service(pmu)
    before, historian = service.settings, await bench.historian(service)
    changes = {
        "listen": {"output": {"listen": f"tcp://{HOST}:{taken}"}},
        "http": {"http": f"{HOST}:{taken}"},
        "journal": {"journal": {"folder": tmp_path / "file" / "journal"}},
    }
    with pytest.raises((C37118Error, PdcFilterError)):
        await service.reload(settings({"url": f"tcp://{HOST}:{free_port()}/1"}, **changes[part]))
    await pmu.play(range(5))
    assert len(await historian.through(4)) == 5
    assert service.settings is before


async def test_a_port_can_pass_to_another_output(bench):
    pmu, port = await bench.pmu(), free_port()
    service = await bench.service(pmu, PATIENT | {"name": "old", "listen": f"tcp://{HOST}:{port}"})
    await service.reload(settings(pmu, PATIENT | {"name": "new", "idcode": 9, "listen": f"tcp://{HOST}:{port}"}))
    historian = await bench.historian(port, 9)
    await pmu.play(range(3))
    assert len(await historian.through(2)) == 3
    assert list(service.status().outputs) == ["new"]


async def test_the_journal_and_the_dashboard_can_be_turned_on_and_off(bench, tmp_path):
    pmu = await bench.pmu()
    service = await bench.service(pmu)
    historian = await bench.historian(service)
    await service.reload(settings(pmu, journal={"folder": tmp_path}, http=f"{HOST}:0"))
    await pmu.play(range(15), {10: None})
    await historian.through(14)
    reader, writer = await asyncio.open_connection(HOST, int(service.http_url.rstrip("/").rpartition(":")[2]))
    writer.write(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n")
    assert b"pdc_filter_" in await reader.read()
    writer.close()

    await service.reload(settings(pmu))
    assert service.http_url is None
    assert [record["kind"] for record in Reader(tmp_path) if record["kind"] != "output"] == ["substitution"]


async def test_a_source_that_is_down_at_start_keeps_its_place(bench, tmp_path):
    up, down = await bench.pmu(), await bench.pmu(Device(rate=RATE, idcode=8))
    remembering = settings([down, up], PATIENT | {"idcode": 9}, state_folder=tmp_path)
    async with Service(remembering) as service:
        layout = (await bench.historian(service, 9)).configs[0]
    down.stop()
    up.hang_up()

    historian = await bench.historian(await bench.enter_async_context(Service(remembering)), 9)
    await up.play(range(5))
    frame = (await historian.through(4))[4]
    assert historian.configs == [layout]
    assert int.from_bytes(frame[14:16]) == INVALID
    assert frame[:-2].endswith(up.device.data(4)[14:-2])


async def test_a_remembered_configuration_gives_way_to_the_sources_own(bench, tmp_path):
    pmu, state = await bench.pmu(), StateFolder(tmp_path)
    state.start()
    state.remember("a", Device(("V",), rate=RATE).frame)
    state.stop()
    async with Service(settings(named("a", pmu), state_folder=tmp_path)) as service:
        historian = await bench.historian(service)
        await pmu.play(range(3))
        await historian.through(2)
    assert historian.configs[-1] == state.recall("a").config == pmu.device.config
    assert historian.data == [pmu.device.data(tick) for tick in range(3)]


@pytest.mark.parametrize(
    "damage", [lambda text: text[:60], lambda text: "[]", lambda text: text.replace("1,", "2,", 1)]
)
def test_an_unreadable_state_file_is_ignored_with_a_warning(tmp_path, logs, damage):
    state = StateFolder(tmp_path)
    state.start()
    state.remember("../CON: a", Device().frame)
    state.stop()
    (path,) = tmp_path.iterdir()
    assert json.loads(path.read_text())["version"] == 1
    path.write_text(damage(path.read_text()))
    assert state.recall("../CON: a") is None
    assert said(logs, "unreadable state file")
