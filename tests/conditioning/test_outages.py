"""A source that stays away: it is counted while it does, and stood in for only on request."""

import pytest

from pdc_filter.conditioning.notices import Reason
from tests.support.rig import INVALID, MODIFIED, START, Device, Rig, output, source


@pytest.mark.parametrize("is_down", [True, False])
def test_an_outage_is_counted_while_it_is_open(is_down):
    device, rig = Device(["V"]), Rig(outputs=[output(wait_ms=None if is_down else 1000)])
    rig.connect(device).play(device, range(60))
    if is_down:
        rig.engine.link_down("a", rig.now)
    rig.advance(8.01 if is_down else 9.01)
    tally = rig.tally()
    assert (tally.passed, tally.estimated, tally.given_up) == (60, 60, 121)
    (gap,) = rig.engine.status(rig.now).open_gaps
    assert gap[3:] == ("PMU 700", START + 2, 181, 181 / 30, Reason.LOST, 60)


@pytest.mark.parametrize(("max_outage_s", "others", "filled_s"), [(0, 5, 2), (6, 5, 6), (6, 4, 2)])
def test_a_lost_source_is_stood_in_for_up_to_the_limit(max_outage_s, others, filled_s):
    """Up to four PMUs of one source are one site, and a stand-in needs two."""
    a, b = Device(["V"] * others), Device(["V"], idcode=8)
    rig = Rig([source("a"), source("b")], [output(sources="b")], method="osvt", max_outage_s=max_outage_s)
    rig.connect(a).connect(b, "b").together((0, 30), a=a, b=b)
    rig.together((30, 34), a=a, b=(b, {"stat": INVALID}))
    stand_ins = rig.engine.status(rig.now).sources["b"].stand_ins
    rig.together((34, 38), a=a, b=(b, {"stat": INVALID}))
    frames = rig.by_tick()
    assert [b.layout.stat(frames[tick])[0] for tick in range(900, 1140)] == (
        [MODIFIED] * 30 * filled_s + [INVALID] * 30 * (8 - filled_s)
    )
    assert max(b.worst_tve(frames[tick]) for tick in range(900, 900 + 30 * filled_s)) < 1
    assert {name for found in stand_ins.values() for name, _ in found.witnesses} == ({"a"} if filled_s > 2 else set())


def test_a_stand_in_is_reported_no_longer_once_measurements_return():
    a, b = Device(["V"] * 5), Device(["V"], idcode=8)
    rig = Rig([source("a"), source("b")], [output(sources="ab")], method="osvt", max_outage_s=60)
    rig.connect(a).connect(b, "b").together((0, 20), a=a, b=b)
    rig.together((20, 29), a=a)
    assert rig.engine.status(rig.now).sources["b"].stand_ins
    rig.together((29, 29.5), a=a, b=b)
    assert not rig.engine.status(rig.now).sources["b"].stand_ins


def test_a_source_that_is_placed_by_arrival_is_named():
    devices = {name: Device(["V"], idcode=k) for k, name in enumerate("abc", 1)}
    rig = Rig([source(name) for name in devices], [output(sources="abc")])
    for name, device in devices.items():
        rig.connect(device, name)
    rig.together((0, 4), **devices | {"c": (devices["c"], {"shift": 31 * 30})})
    assert rig.engine.status(rig.now).outputs["out"].by_arrival == ("c",)
