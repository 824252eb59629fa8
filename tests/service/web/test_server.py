"""The HTTP routes, over loopback."""

import asyncio
import math
import re
import socket
from contextlib import ExitStack
from pathlib import Path

import aiohttp
import psutil
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from pdc_filter.conditioning.notices import Detection
from pdc_filter.conditioning.status import StandIn
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.detection import Cause
from pdc_filter.service.web import WebServer, metrics
from tests.support.live import PATIENT, RATE
from tests.support.loopback import until
from tests.support.observed import BOUND, FIRST_SLOT, ScriptedService, ScriptedSource
from tests.support.rig import INVALID, Device

AWKWARD = 'a"b\\c\n\x1b[2J}'


class Site:
    def __init__(self):
        self.north, self.south = ScriptedSource("north", ["Alder", AWKWARD]), ScriptedSource("south", ["Cedar"], 3)
        self.service = ScriptedService(self.north, self.south)
        self.web = WebServer("127.0.0.1", 0, self.service.status)

    async def get(self, path, method="GET", **options):
        async with aiohttp.request(method, self.web.url + path, **options) as response:
            await response.read()
            return response

    async def json(self, path):
        return await (await self.get(path)).json()

    async def families(self):
        await self.web.sample()
        return list(text_string_to_metric_families(await (await self.get("metrics")).text()))

    async def samples(self):
        found = [sample for family in await self.families() for sample in family.samples]
        return {(s.name.removeprefix("pdc_filter_"), *dict(sorted(s.labels.items())).values()): s.value for s in found}


@pytest.fixture
async def site():
    site = Site()
    await site.web.start()
    await site.web.sample()
    yield site
    await site.web.stop()


async def test_metrics_show_what_happened(site):
    site.north.deliver(site.web, 40)
    site.north.lose(site.web, 4)
    site.north.deliver(site.web, 6, estimated=[0], given_up=[1])
    site.web.notify(Detection(Cause.SPIKE, 0.0, (("north", 0),), 0))
    site.north.crc_errors = 1
    site.north.stand_ins[0] = StandIn(0.4, (("south", 0),))
    site.service.latency.add(0.0002)
    site.service.latency.add(5.0)
    expected = {
        ("frames_in_total", "north"): 46,
        ("frames_out_total", "out"): 50,
        ("frames_lost_total", "out", "north"): 4,
        ("frames_late_total", "out", "north"): 0,
        ("blocks_flagged_total", "north"): 12,
        ("blocks_estimated_total", "out", "north"): 14,
        ("blocks_given_up_total", "out", "north"): 6,
        ("crc_errors_total", "north", "north"): 1,
        ("reconnects_total", "north", "north"): 2,
        ("source_delay_seconds", "north", "north"): 0.03,
        ("clients", "out"): 1,
        ("rank", "north"): 3,
        ("detections_total", "spike"): 1,
        ("added_latency_seconds_bucket", "0.0001", "out"): 0,
        ("added_latency_seconds_bucket", "0.00025", "out"): 1,
        ("added_latency_seconds_count", "out"): 2,
        ("prediction_error_ratio", "0", "1", "north", "Alder"): 0.0002,
        ("stand_in_bound_ratio", "0", "1", "north", "Alder"): 0.004,
        ("pmus", "stood_in"): 1,
        ("pmu_availability_in_ratio", "0", "1", "north", "Alder"): 0.8,
        ("pmu_availability_out_ratio", "1", "2", "north", r'a"b\c\n\x1b[2J}'): 0.88,
    }
    samples = await site.samples()
    assert {key: samples[key] for key in expected} == pytest.approx(expected)


async def test_many_pmus_make_one_family_of_bounded_size(site, monkeypatch):
    monkeypatch.setattr(metrics, "MAX_PMU_SERIES", 100)
    site.service.sources = [ScriptedSource("wide", ["Same name"] * 120)]
    families = await site.families()
    (errors,) = (family for family in families if family.name == "pdc_filter_prediction_error_ratio")
    assert len({sample.labels["block"] for sample in errors.samples}) == 100


@pytest.mark.parametrize("page", ["examples/alerts.yml", "docs/monitoring.md"])
async def test_metric_names_in_the_manual_and_the_alerts_exist(site, page):
    site.north.deliver(site.web, 1)
    families = await site.families()
    served = {family.name for family in families} | {s.name for family in families for s in family.samples}
    named = set(re.findall(r"pdc_filter_[a-z_]+", (Path(__file__).parents[3] / page).read_text()))
    assert len(named) > 15
    assert named <= served


async def test_alerts_quote_only_labels_that_their_metrics_have(site):
    site.north.stand_ins[0] = StandIn(0.4, (("south", 0),))
    site.north.deliver(site.web, 1)
    labels = {s.name: set(s.labels) for family in await site.families() for s in family.samples}
    for rule in yaml.safe_load((Path(__file__).parents[3] / "examples/alerts.yml").read_text())["groups"][0]["rules"]:
        available = labels.get(re.search(r"pdc_filter_\w+|up", rule["expr"])[0], set()) | {"instance"}
        assert set(re.findall(r"\$labels\.(\w+)", str(rule["annotations"]))) <= available, rule["alert"]


@pytest.mark.parametrize(("silent", "code", "state"), [(0, 200, "ok"), (1, 200, "degraded"), (2, 503, "down")])
async def test_healthz_fails_only_when_nothing_is_delivered(site, silent, code, state):
    for source in site.service.sources[:silent]:
        source.silent_s = 10.0
    await site.web.sample()
    response = await site.get("healthz")
    body = await response.json()
    assert (response.status, body["state"], len(body["problems"])) == (code, state, silent)


async def test_status_lists_sources_outputs_and_pmus(site):
    site.north.deliver(site.web, 45)
    site.north.lose(site.web, 5)
    await site.web.sample()
    status = await site.json("status")
    assert (status["version"], status["availability_in_percent"], status["availability_out_percent"]) == (1, 90, 100)
    assert [(source["name"], source["frames"]) for source in status["sources"]] == [("north", 45), ("south", 0)]
    assert (status["repairs"][0]["rebuilt"], status["outputs"][0]["clients"]) == (5, 1)
    states = [(pmu["station"], pmu["state"]) for pmu in status["pmus"]]
    assert states == [("Alder", "repaired"), (AWKWARD, "repaired"), ("Cedar", "healthy")]


async def test_trace_gives_one_pmu_with_estimates_and_bounds_in_its_own_units(site):
    site.north.deliver(site.web, 2)
    site.north.deliver(site.web, 1, estimated=[1])
    site.north.deliver(site.web, 1, estimated=[0])
    site.web.received("north", site.south.frame())
    trace = await site.json("dashboard/trace?source=north&block=1")
    assert trace["slot"] == [FIRST_SLOT + k for k in range(4)]
    assert [value and round(value, -3) for value in trace["magnitude"]] == [231e3, 231e3, None, 231e3]
    assert (trace["angle_deg"][0], trace["frequency_hz"][0]) == pytest.approx((math.degrees(0.5), 50.01), abs=1e-4)
    assert trace["estimate_slot"] == [FIRST_SLOT + 2]
    bounds = [*trace["bound_magnitude"], *trace["bound_angle_deg"], *trace["bound_frequency_hz"]]
    assert bounds == pytest.approx([231e3 * BOUND / 100, math.degrees(BOUND / 100), BOUND], rel=1e-2)


async def test_trace_continues_from_its_cursor(site):
    site.north.deliver(site.web, 3, estimated=[0])
    cursor = (await site.json("dashboard/trace?source=north&block=0&phasor=1"))["cursor"]
    site.north.deliver(site.web, 1)
    trace = await site.json(f"dashboard/trace?source=north&block=0&phasor=1&cursor={cursor}")
    assert (trace["slot"], trace["estimate_slot"]) == ([FIRST_SLOT + 3], [])
    assert trace["magnitude"] == pytest.approx([400], rel=1e-3)


async def test_trace_keeps_only_the_last_twenty_seconds(site):
    site.south.deliver(site.web, 1500, estimated=[0])
    trace = await site.json("dashboard/trace?source=south&block=0")
    assert trace["slot"] == trace["estimate_slot"] == list(range(FIRST_SLOT + 499, FIRST_SLOT + 1500))


@pytest.mark.parametrize(
    ("path", "code"),
    [
        ("dashboard/trace", 400),
        ("dashboard/trace?source=north&block=x", 400),
        ("dashboard/trace?source=north&block=0&cursor=1", 400),
        ("dashboard/trace?source=north&block=-1", 404),
        ("dashboard/trace?source=north&block=0&phasor=2", 404),
        ("dashboard/trace?source=east&block=0", 404),
        (f"dashboard/trace?source=north&block=0&cursor={10**30}-0", 200),
        ("dashboard/..%2Fserver.py", 404),
    ],
)
async def test_odd_requests_get_a_plain_answer(site, path, code):
    assert (await site.get(path)).status == code


async def test_nothing_can_be_written(site):
    assert (await site.get("status", "POST")).status == 405


async def test_page_may_load_nothing_from_elsewhere(site):
    policy = (await site.get("")).headers["Content-Security-Policy"]
    assert set(re.findall(r"'[^']*'|\S*[:*]\S*", policy)) == {"'none'", "'self'", "'script'"}


@pytest.mark.parametrize(("host", "code"), [("localhost:80", 200), ("[::1]:80", 200), ("rebound.example", 403)])
async def test_loopback_server_answers_only_to_local_names(site, host, code):
    assert (await site.get("status", headers={"Host": host})).status == code


@pytest.mark.posix
@pytest.mark.parametrize("given", ["127.1", "LOCALHOST"])
async def test_any_name_of_loopback_is_guarded_and_answered_to(given):
    site = Site()
    site.web.host = given
    await site.web.start()
    site.web.host = "127.0.0.1"
    codes = [(await site.get("status", headers={"Host": host})).status for host in (given, "rebound.example")]
    await site.web.stop()
    assert codes == [200, 403]


@pytest.mark.posix
@pytest.mark.parametrize("in_one_burst", [False, True])
async def test_connections_that_ask_and_never_read_give_way(site, in_one_burst):
    open_files = psutil.Process().num_fds
    before, count = open_files(), 90
    with ExitStack() as stack:
        for _ in range(count):
            sock = stack.enter_context(socket.socket())
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)  # keeps the server's own buffer small
            sock.connect(("127.0.0.1", site.web.port))
            sock.send(b"GET /dashboard/plot.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 30)
            if not in_one_burst:
                await asyncio.sleep(0.002)
        await asyncio.sleep(0.05)
        await until(lambda: open_files() - before - count <= 64)


async def test_browsers_share_one_answer(site):
    responses = await asyncio.gather(*(site.json("dashboard/overview") for _ in range(12)))
    assert len({response["time_s"] for response in responses}) < 6


async def test_idle_connections_give_way(site):
    connections = [await asyncio.open_connection("127.0.0.1", site.web.port) for _ in range(80)]
    assert (await site.get("healthz")).status == 200
    assert await connections[0][0].read() == b""
    for _, writer in connections:
        writer.close()


async def test_port_in_use_is_one_line(site, bench):
    with pytest.raises(PdcFilterError, match=rf"{site.web.port}: .*; choose another address"):
        await bench.service(await bench.pmu(), http=f"127.0.0.1:{site.web.port}")


async def test_running_service_shows_its_repairs(bench):
    pmu = await bench.pmu()
    service = await bench.service(pmu, http="127.0.0.1:0")
    historian = await bench.historian(service)
    await pmu.play(range(40), {20: None, 21: None})
    await historian.through(39)
    query = {"source": next(iter(service.status().links)), "block": 1}
    async with aiohttp.ClientSession(service.http_url) as session, asyncio.timeout(30):
        while not (response := await session.get("/dashboard/trace", params=query)).ok:
            await asyncio.sleep(0.1)  # until the configuration has been sampled
        trace, text = await response.json(), await (await session.get("/metrics")).text()
    assert [slot - trace["slot"][0] for slot in trace["estimate_slot"]] == [20, 21]
    assert trace["estimate_magnitude"] == pytest.approx([trace["magnitude"][19]] * 2, rel=0.01)
    assert re.search(r"pdc_filter_frames_rebuilt_total\S+ 2.0", text)


async def test_a_concentrated_outputs_estimates_and_open_gap_belong_to_the_right_pmu(bench):
    first, second = (await bench.pmu(Device(rate=RATE, idcode=7)), await bench.pmu(Device(rate=RATE, idcode=8)))
    service = await bench.service([first, second], PATIENT | {"pmus": [701, 801]}, http="127.0.0.1:0")
    historian = await bench.historian(service)
    flagged = {tick: second.device.data(tick, [0, INVALID]) for tick in range(20, 80)}
    await asyncio.gather(first.play(range(80)), second.play(range(80), flagged))
    await historian.through(79)
    async with aiohttp.ClientSession(service.http_url) as session, asyncio.timeout(30):

        async def get(path, **query):
            return await (await session.get(f"/dashboard/{path}", params=query)).json()

        while not (gaps := (await get("overview"))["gaps"]) or gaps[0]["slots"] < 60:
            await asyncio.sleep(0.1)
        traces = [await get("trace", source=name, block=k) for name in service.status().links for k in (0, 1)]
    assert (gaps[0]["stations"], gaps[0]["cause"], gaps[0]["ended_s"]) == (["PMU 801"], "flagged", None)
    assert [len(trace["estimate_slot"]) for trace in traces] == [0, 0, 0, 60]
    assert traces[3]["estimate_magnitude"] == pytest.approx([traces[3]["magnitude"][19]] * 60, rel=0.01)


async def test_stop_frees_the_port_and_leaves_no_task(site):
    await site.web.stop()
    assert asyncio.all_tasks() == {asyncio.current_task()}
    with pytest.raises(aiohttp.ClientConnectionError):
        await site.get("healthz")
