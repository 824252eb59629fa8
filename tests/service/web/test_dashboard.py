"""The dashboard in a real browser."""

import asyncio
import re
import threading
from unittest.mock import ANY

import pytest
from playwright.sync_api import expect

from pdc_filter.conditioning.notices import Detection, Reason, Remark
from pdc_filter.conditioning.status import StandIn
from pdc_filter.recovery.detection import Cause
from pdc_filter.service.monitor import KnownClient, Trouble
from pdc_filter.service.web import WebServer
from tests.service.web.test_miswiring import miswired_source
from tests.support.browser import HOSTILE_NAME, browser, page, shows_colour  # noqa: F401
from tests.support.observed import FIRST_SLOT, RATE, ScriptedService, ScriptedSource

expect.set_options(timeout=30_000)


class Served:
    """A web server on a loop in another thread. It samples only when told to, so states do not fade."""

    def __init__(self):
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever)
        self.thread.start()
        self.web = None

    def start(self, source, script=lambda web: None, port=0, others=()):
        self.service = ScriptedService(source, *others)
        self.web = WebServer("127.0.0.1", port, self.service.status)
        self.web._keep_sampling = asyncio.Event().wait
        self.run(self.web.sample())
        for each in self.service.sources:
            each.deliver(self.web, RATE if each is source else 1)
        script(self.web)
        self.run(self.web.sample())
        self.run(self.web.start())

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()


@pytest.fixture
def served():
    served = Served()
    yield served
    served.run(served.web.stop())
    served.loop.call_soon_threadsafe(served.loop.stop)
    served.thread.join()
    served.loop.close()


@pytest.fixture
def tab(page):  # noqa: F811
    """A page that must load nothing from elsewhere and break no rule of its policy."""
    troubles = []
    page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or troubles.append(sent.url))
    page.on("console", lambda line: "Content Security Policy" in line.text and troubles.append(line.text))
    yield page
    assert troubles == []


def test_worst_pmu_is_plotted_with_its_estimates_and_their_band(served, tab):
    source = ScriptedSource("north", ["Alder", "Birch"])

    def script(web):
        source.deliver(web, 20, estimated=[1])
        source.deliver(web, 30)

    served.start(source, script)
    tab.goto(served.web.url)
    expect(tab.locator("#station")).to_have_text("Birch")
    expect(tab.locator("#rows .row")).to_have_text(["Birch2Repaired80.00%100%", "Alder1Healthy100%100%"])
    expect(tab.locator("#before")).to_have_text("90.00%")
    expect(tab.locator("#after")).to_have_text("100%")
    expect(tab.locator("#phasor option")).to_have_text(["VA", "IA"])
    for canvas in tab.locator("figure canvas").all():
        assert all(shows_colour(canvas, name) for name in ("measured", "repaired", "band"))
    assert shows_colour(tab.locator("#timeline"), "repaired")

    tab.get_by_text("Alder").click()
    expect(tab.locator("#phasor option")).to_have_count(2)
    expect(tab.locator("#station")).to_have_text("Alder")
    assert not shows_colour(tab.locator("figure canvas").first, "repaired")
    tab.select_option("#phasor", label="IA")
    expect(tab.locator("figcaption span").first).to_have_text("Magnitude, A")


def test_a_plot_opened_deep_into_an_outage_shows_the_present(served, tab):
    source = ScriptedSource("north", ["Alder"])

    def script(web):
        source.lose(web, 60 * RATE)
        source.silent_s = 42.0  # the plot moves on by itself, so this leaves it seconds of estimates to show

    served.start(source, script)
    tab.goto(served.web.url)
    expect(tab.locator("figcaption output").first).to_contain_text("estimate", timeout=10_000)
    assert not shows_colour(tab.locator("figure canvas").first, "measured")


def test_log_tells_gaps_suspects_and_events_apart(served, tab):
    source = ScriptedSource("north", ["Alder", "Birch"])

    def script(web):
        source.lose(web, 3)
        web.notify(Detection(Cause.FROZEN, FIRST_SLOT / RATE, (("north", 0),), 0))
        web.notify(Detection(Cause.EVENT, FIRST_SLOT / RATE, (("north", 1), ("north", 0)), 4))

    served.start(source, script)
    tab.goto(served.web.url)
    expect(tab.locator("#gaps tbody")).to_contain_text(
        "Alder, Birch2023-11-14 22:13:21.00060 ms (3 frames)LostAll estimated"
    )
    for text in ("Alder sent frozen values", "Seen by Birch, Alder at 2023-11-14 22:13:20.000, data time"):
        expect(tab.locator("#log")).to_contain_text(text)
    assert "rank" not in tab.inner_text("body").lower()
    expect(tab.locator("header dl")).to_contain_text(re.compile(r"This machine\d{4}-.* UTC\s*Newest data2023-11-14 22"))
    tab.select_option("#kind", "event")
    tab.locator("#log tbody tr").click()
    expect(tab.locator("#station")).to_have_text("Birch")


def test_an_outage_is_one_row_that_no_drizzle_buries_and_a_stand_in_shows_its_bound_and_witnesses(served, tab):
    source = ScriptedSource("wide", [f"Station {k}" for k in range(499)] + [HOSTILE_NAME])

    def script(web):
        web.notify(source.gaps([7], 30 * RATE, 2 * RATE, Reason.FLAGGED))
        for _ in range(200):
            source.slot += 2
            web.notify(source.gaps(range(500), 1, 1))
        source.stand_ins[3] = StandIn(0.312, (("wide", 4), ("wide", 499)))
        served.service.open_gaps = (*source.gaps([3], 5 * RATE, 5 * RATE), *source.gaps([9], 1, 1))

    served.start(source, script)
    tab.goto(served.web.url)
    rows = tab.locator("#gaps tbody tr")
    expect(rows).to_have_count(40)
    assert [rows.nth(k).locator("td").all_text_contents() for k in range(3)] == [
        ["Station 3", "2023-11-14 22:13:24.000", "5.0 s, still open", "Lost", "Stood in for, bound 0.31% TVE"],
        ["Station 7", "2023-11-14 22:12:51.000", "30.0 s (1,500 frames)", "Flagged", "2.0 s estimated, 28.0 s empty"],
        ["Station 0 and 499 more", ANY, "20 ms (1 frame)", "Lost", "All estimated"],
    ]
    expect(tab.locator("#delivering")).to_have_text("499 of 500")
    expect(tab.locator("#rows .row").first).to_contain_text("Station 34Stood in")
    expect(tab.locator("#stand-in")).to_contain_text(f"from Station 4, {HOSTILE_NAME}.")
    expect(tab.locator("#stand-in")).to_contain_text("0.31% TVE")
    tab.check("#serious")
    expect(rows).to_have_count(2)
    rows.last.click()
    expect(tab.locator("#station")).to_have_text("Station 7")
    expect(tab.locator("#stand-in")).to_be_hidden()


def test_names_full_of_html_stay_text(served, tab):
    def script(web):
        web.notify(Remark(HOSTILE_NAME, HOSTILE_NAME))
        web.notify(Detection(Cause.SPIKE, 0.0, ((HOSTILE_NAME, 0),), 0))

    served.start(ScriptedSource(HOSTILE_NAME, [HOSTILE_NAME], phasor=HOSTILE_NAME), script)
    tab.goto(served.web.url)
    for selector in ("#station", "#about", "#rows", "#log", "#connections", "#phasor"):
        expect(tab.locator(selector)).to_contain_text(HOSTILE_NAME)
    assert tab.locator("main img, main script, main svg").count() == 0
    assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_five_hundred_pmus_can_be_searched_and_come_worst_first(served, tab):
    source = ScriptedSource("wide", [f"Station {k}" for k in range(500)])
    served.start(source, lambda web: source.deliver(web, 5, estimated=[300], given_up=[499]))
    tab.goto(served.web.url)
    names = tab.locator("#rows bdi")
    expect(tab.locator("#map i")).to_have_count(500)
    assert names.all_text_contents()[:3] == ["Station 499", "Station 300", "Station 0"]
    assert names.count() == 40
    tab.click("#more")
    expect(names).to_have_count(120)
    tab.get_by_role("button", name="Repaired 1", exact=True).click()
    expect(names).to_have_text(["Station 300"])
    tab.get_by_role("button", name="Repaired 1", exact=True).click()
    tab.fill("#search", "STATION 123 124")
    expect(names).to_have_text(["Station 123"])
    tab.locator("#map i").nth(250).click()
    expect(tab.locator("#station")).to_have_text("Station 250")


def test_among_five_hundred_sources_what_is_wrong_comes_first_with_its_error(served, tab):
    first, *others = (ScriptedSource(f"site {k}", [f"Station {k}"], k + 1) for k in range(500))

    def script(web):
        others[321].silent_s = 60.0
        served.service.link_changes["site 322"] = {"connected": False, "last_error": Trouble.now(HOSTILE_NAME)}
        served.service.known_clients = (KnownClient("10.0.0.9:5000", True, True, 1.7e9, 2500, None),)

    served.start(first, script, others=others)
    tab.goto(served.web.url)
    rows = tab.locator("#connections tbody tr")
    expect(rows).to_have_count(40)
    source, link, client, output = (rows.nth(k).locator("td").all_text_contents() for k in range(4))
    assert (source[:2], source[3]) == (["Source", "site 322"], "Down")
    assert re.search(r"\(\d\d s\)$", source[4])
    assert link[:4] == ["Link", "site 322", "tcp://127.0.0.1:4712/9", "Disconnected"]
    assert link[7].endswith(f" ago: {HOSTILE_NAME}")
    assert (client[1], client[3], client[5], client[6]) == ("10.0.0.9:5000", "Falling behind", "≥ 2.5 s", "0%")
    assert output[3] == "Sending"
    tab.get_by_role("button", name="Links: 1 of 500 in trouble").click()
    tab.fill("#find", "site 499")
    expect(rows.locator("td:nth-child(6)")).to_have_text(["30 ms"])


def test_lost_contact_shows_until_the_filter_is_back(served, tab):
    served.start(ScriptedSource("north", ["Alder"]))
    tab.goto(served.web.url)
    expect(tab.locator("#state")).to_have_text("Running")
    served.run(served.web.stop())
    expect(tab.get_by_role("alert")).to_contain_text("No contact with the filter. What you see is from")
    expect(tab.locator("#state")).to_have_text("No contact")
    served.start(ScriptedSource("north", ["Renamed"]), port=served.web.port)
    expect(tab.locator("#station")).to_have_text("Renamed")
    expect(tab.get_by_role("alert")).to_be_hidden()


def test_server_that_hangs_counts_as_lost(served, tab):
    served.start(ScriptedSource("north", ["Alder"]))
    tab.goto(served.web.url)
    expect(tab.locator("#state")).to_have_text("Running")
    thaw = threading.Event()
    served.loop.call_soon_threadsafe(thaw.wait)
    try:
        expect(tab.locator("#state")).to_have_text("No contact")
    finally:
        thaw.set()


def test_a_miswired_pmu_has_a_panel_that_is_otherwise_hidden(served, tab):
    source = ScriptedSource("a", ["ONE", "TWO"])
    served.start(source)
    tab.goto(served.web.url)
    expect(tab.locator("#rows")).to_contain_text("TWO")
    expect(tab.locator("#wiring")).to_be_hidden()
    source.use(miswired_source(0, served.web).frame)
    served.run(served.web.sample())
    miswired_source(10, served.web)
    served.run(served.web.sample())
    expect(tab.locator("#wiring tbody")).to_contain_text("IB is reversed")


def test_tab_goes_through_the_whole_page_and_no_key_is_swallowed(served, tab):
    source = ScriptedSource("north", ["Alder", "Birch"])
    served.start(source, lambda web: (source.lose(web, 3), web.notify(Detection(Cause.EVENT, 0.0, (("north", 1),), 4))))
    tab.goto(served.web.url)
    expect(tab.locator("#gaps tbody tr")).to_have_count(1)
    visited = []
    while not visited or visited[-1] != "page":
        tab.keyboard.press("Tab")
        visited.append(tab.evaluate("document.activeElement.closest('section, header')?.id ?? 'page'"))
        assert len(visited) < 60
    assert list(dict.fromkeys(visited)) == ["", "connections", "fleet", "detail", "gaps", "log", "page"]
    copy = "row => row.dispatchEvent(new KeyboardEvent('keydown', {key: 'c', ctrlKey: true, cancelable: true}))"
    assert tab.locator("#gaps tbody tr").evaluate(copy)


@pytest.mark.parametrize("width", [60, 120, 390])
def test_a_narrow_window_draws_and_shows_why_a_source_failed(served, tab, width):
    source = ScriptedSource("north", ["Alder"])
    served.start(source, lambda _: setattr(source, "silent_s", 12.0))
    tab.set_viewport_size({"width": width, "height": 800})
    tab.goto(served.web.url)
    row = tab.locator("#connections tbody tr", has_text="Source")
    expect(row).to_contain_text("no data for 12 s")
    assert tab.screenshot(full_page=True)
    for words in ("north", "Down", "no data for") if width == 390 else ():
        box = row.locator("td", has_text=words).bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] <= width


def test_a_search_puts_the_very_name_first_and_enter_chooses_it(served, tab):
    served.start(ScriptedSource("127.0.0.1:4712", [f"PMU {k}" for k in range(200, 0, -1)], first_idcode=500))
    tab.goto(served.web.url)
    expect(tab.locator("#map i")).to_have_count(200)
    tab.fill("#search", "PMU 12")
    assert tab.locator("#rows bdi").all_text_contents()[:2] == ["PMU 12", "PMU 129"]
    assert tab.locator("#rows bdi").count() < 20
    tab.press("#search", "Enter")
    expect(tab.locator("#station")).to_have_text("PMU 12")


def test_the_keyboard_reads_past_values_on_the_axis_that_is_drawn(served, tab):
    served.start(ScriptedSource("north", ["Alder"]))
    tab.goto(served.web.url)
    angle = tab.locator("figcaption output").nth(1)
    tab.select_option("#span", "20")
    expect(tab.locator("#phasor option")).to_have_count(2)
    tab.focus("#plots")
    for _ in range(30):
        tab.keyboard.press("PageUp")
        if "as sent" in angle.inner_text():
            break
    expect(angle).to_have_text(re.compile(r"^22:13:20\.\d+ · -?0\.000°; as sent, 28\.648°$"))
    expect(tab.locator("#pause")).to_have_text("Resume")


def test_rows_keep_their_order_under_the_keyboards_focus(served, tab):
    source = ScriptedSource("north", ["Alder", "Birch"])
    served.start(source)
    tab.goto(served.web.url)
    expect(tab.locator("#rows bdi")).to_have_text(["Alder", "Birch"])
    tab.locator("#states button:visible").last.focus()
    tab.keyboard.press("Tab")
    source.deliver(served.web, 5, given_up=[1])
    served.run(served.web.sample())
    expect(tab.locator("#rows .row").last).to_contain_text("Birch2Down")
    expect(tab.locator("#station")).to_have_text("Birch")  # nobody has chosen, so the plots turn to it
    tab.focus("#search")
    expect(tab.locator("#rows bdi")).to_have_text(["Birch", "Alder"])


def test_a_choice_outlasts_a_restart(served, tab):
    served.start(ScriptedSource("north", ["Alder", "Birch"]))
    tab.goto(served.web.url)
    tab.locator("#rows").get_by_text("Birch").click()
    tab.select_option("#phasor", label="IA")
    expect(tab.locator("figcaption span").first).to_have_text("Magnitude, A")
    tab.click("#pause")
    source = served.service.sources[0]
    stream, source.stream = source.stream, None
    served.run(served.web.sample())
    expect(tab.locator("#rows .row")).to_have_count(1)
    source.stream = stream
    served.run(served.web.sample())
    expect(tab.locator("#rows .row")).to_have_count(2)
    expect(tab.locator("#station")).to_have_text("Birch")
    expect(tab.locator("#pause")).to_have_text("Resume")
    expect(tab.locator("#phasor")).to_have_value("1")


def test_flagged_data_alone_is_degraded_and_what_no_output_carries_is_not_healthy(served, tab):
    source = ScriptedSource("north", ["Alder", "Birch"])
    source.tally.carried = (0,)
    served.start(source, lambda web: (served.run(web.sample()), source.deliver(web, 5, given_up=[0])))
    tab.goto(served.web.url)
    expect(tab.locator("#state")).to_have_text("Degraded")
    expect(tab.locator("#problems")).to_have_text("source north sends no usable data")
    expect(tab.locator("#rows .row").last).to_have_text("Birch2Not carried" + 2 * "\N{EN DASH}")
    assert tab.request.get(f"{served.web.url}healthz").json()["state"] == "degraded"
