"""The state of sources, links, outputs and clients: sampled by hand, and from the running service."""

import socket
from dataclasses import replace

import pytest

from c37118 import Command, CommandFrame
from c37118.aio.peers import ClientStatus
from pdc_filter.conditioning.notices import Remark, Stray
from pdc_filter.conditioning.status import Delay
from pdc_filter.service.monitor import ClientHistory
from pdc_filter.service.web.connections import Connections, Level
from pdc_filter.service.web.health import BIN_S, RECENT_S, WINDOW_S, Health
from pdc_filter.service.web.recorder import Recorder
from tests.support.live import until
from tests.support.observed import RATE, ScriptedService, ScriptedSource


class Watcher:
    """Its clock is the number of samples so far."""

    def __init__(self, status):
        self.status, self.now = status, 0
        self.health, self.connections, self.recorder = Health(), Connections(), Recorder()

    def sample(self):
        self.now += 1
        status = self.status()
        list(self.health.sample(status.engine, (), {}, self.now))
        list(self.connections.sample(status, self.health, self.now))
        rows = self.connections.rows(status, self.health, self.recorder.warnings)
        return {row.name if row.kind == "link" and row.name != "north" else row.kind: row for row in rows}


class Script(Watcher):
    def __init__(self):
        self.source = ScriptedSource("north", ["A", "B"])
        self.service = ScriptedService(self.source)
        super().__init__(self.service.status)

    def second(self, slots=10, **damage):
        self.source.deliver(self.recorder, slots, **damage)
        return self.sample()


@pytest.fixture
def script():
    script = Script()
    script.second()
    return script


def test_a_link_that_appears_between_bins_has_its_loss_counted_from_then(script):
    script.service.sources.append(south := ScriptedSource("south", ["C"], 3))
    script.second()
    south.lose(script.recorder, 5)
    for _ in range(BIN_S + 5):
        south.deliver(script.recorder, 1)
        rows = script.second()
    assert rows["south"].loss_percent == pytest.approx(100 * 5 / (BIN_S + 10))


def test_loss_is_placed_at_the_link_the_source_or_the_output_and_ages_out(script):
    script.source.lose(script.recorder, 5)
    script.source.deliver(script.recorder, 10, given_up=[0])
    rows = script.second(25)
    assert rows["link"].loss_percent == pytest.approx(100 * 5 / 40)
    assert rows["source"].loss_percent == pytest.approx(100 * 20 / 100)
    assert rows["output"].loss_percent == pytest.approx(100 * 10 / 100)
    assert [row.state for row in rows.values()] == ["Losing data", "Losing frames", "Sending, with gaps"]
    for _ in range(WINDOW_S + BIN_S):
        rows = script.second(1)
    assert {(row.level, row.loss_percent) for row in rows.values()} == {(Level.FINE, 0)}
    assert rows["output"].since_s == rows["source"].since_s == 2 + RECENT_S


def test_a_connected_link_that_says_nothing_is_silent_and_its_source_down_since_its_last_frame(script):
    for silent_s in range(1, 6):
        script.source.silent_s = silent_s
        rows = script.second(0)
    assert [rows[kind].state for kind in ("source", "link", "output")] == ["Down", "Silent", "Nothing to send"]
    assert rows["source"].since_s == 1


def test_the_newest_trouble_is_the_last_error(script):
    script.source.crc_errors = 3
    script.recorder.notify(Remark("out", "no source has the chosen PMUs"))
    script.recorder.notify(Stray("north", b"", "a wild timestamp"))
    script.recorder.notify(Remark("north", "its configuration has changed", warning=False))
    rows = script.second(RATE)
    assert rows["link"].state == "Bad frames"
    assert "3 with a bad CRC" in rows["link"].last_error.message
    assert "a wild timestamp" in rows["source"].last_error.message
    assert "chosen PMUs" in rows["output"].last_error.message


@pytest.mark.parametrize(("share", "state"), [(1.0, "Connected"), (0.5, "Losing frames")])
def test_a_twin_that_loses_frames_shows_but_one_that_only_lags_does_not(share, state):
    script = Script()

    def status():
        plain = script.service.status()
        first = plain.links["north"]
        on_their_way = 20 * (script.now > 1)
        frames = int(share * first.frames) - on_their_way
        plain.links["twin"] = replace(first, name="twin", frames=frames, delay_s=first.delay_s + on_their_way / RATE)
        return plain

    script.status = status
    for _ in range(BIN_S + 2):
        rows = script.second(RATE)
    assert (rows["twin"].state, rows["link"].state, rows["source"].state) == (state, "Connected", "Delivering")
    assert rows["twin"].loss_percent == pytest.approx(100 - 100 * share, abs=0.5)


def test_departed_clients_are_few_and_each_has_a_row_and_an_error_of_its_own():
    history = ClientHistory()
    for host in range(100):
        history.joined(f"10.0.0.{host}:5000")
        history.left(f"10.0.0.{host}:5000", f"reason {host}")
    history.joined("10.0.0.99:5002")
    history.joined("10.0.0.99:5003")
    history.left("10.0.0.99:5002", "first")
    history.left("10.0.0.99:5003", "second")
    history.joined("10.0.0.99:5001")
    *departed, back = history.known_clients([ClientStatus("10.0.0.99:5001", True, 0)])
    assert len(departed) == 16
    assert [(each.last_error.message, each.is_succeeded) for each in departed[-2:]] == [
        ("first", False),
        ("second", True),
    ]
    assert (back.connected, back.last_error) == (True, None)


async def test_the_running_service_tells_why_a_link_and_a_client_went(bench):
    pmu, twin = await bench.pmu(), await bench.pmu()
    service = await bench.service({"name": "north", "url": pmu.url, "twins": [twin.url]})
    historian, watcher = await bench.historian(service), Watcher(service.status)
    await until(lambda: pmu.streaming and twin.streaming)
    watcher.sample()
    for tick in range(40):
        for path in (pmu, twin)[: 1 + (tick < 20)]:
            await path.play([tick])
    await historian.through(39)
    await until(lambda: sum(link.frames for link in service.status().links.values()) == 60)
    rows = watcher.sample()
    (twin_name,) = rows.keys() - {"source", "link", "output", "client"}
    assert [rows[kind].state for kind in ("link", "output", "client")] == ["Connected", "Sending", "Streaming"]

    twin.stop()
    historian.transport.close()
    await until(lambda: not service.status().links[twin_name].connected)
    await until(lambda: not any(output.clients for output in service.status().outputs.values()))
    rows = watcher.sample()
    assert [rows[kind].state for kind in (twin_name, "output", "client")] == ["Disconnected", "No clients", "Left"]
    assert (rows["link"].loss_percent, rows[twin_name].loss_percent) == (0, 50)
    assert rows[twin_name].last_error.message
    assert rows["client"].last_error.message == "it closed the connection"


@pytest.mark.posix
async def test_a_client_of_a_small_stream_that_stops_reading_is_soon_behind(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu)
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    sock.connect(("127.0.0.1", service.endpoints()[0].port))
    with sock:
        sock.sendall(CommandFrame(idcode=7, command=Command.DATA_ON).encode())
        watcher = Watcher(service.status)
        await until(lambda: pmu.streaming and watcher.sample().get("client", None))
        await until(lambda: watcher.sample()["client"].state == "Streaming")
        pmu.send(b"".join(pmu.device.data(tick) for tick in range(600)))  # far less than the system will hold
        await until(lambda: watcher.sample()["client"].state == "Falling behind")
        assert watcher.sample()["client"].delay_s > 1


def test_an_output_names_the_source_that_delays_it_and_those_that_it_lacks(script):
    def status():
        found = script.service.status()
        troubles = {"delay": Delay("far", 2.5), "too_late": (Delay("slow", 12.0),), "left_out": ("odd",)}
        found.engine.outputs["out"] = replace(found.engine.outputs["out"], **troubles)
        return found

    script.status = status
    row = script.second()["output"]
    assert row.state == "A source is too late"
    assert row.about.endswith("; waits 2.5 s for far; too late: slow (12.0 s behind); left out: odd")
