"""Old frames from a device's buffer, and sources that keep the wrong pace: they cost nobody else anything."""

import numpy as np
import pytest

from pdc_filter.conditioning.notices import Late, Substitution
from tests.support.rig import START, Device, Rig, output, schedule, source

ORDERS = pytest.mark.parametrize("order", [list, reversed, np.random.default_rng(0).permutation])


def pair(**fields):
    a, b = Device(), Device(["V"], idcode=8)
    rig = Rig([source("a"), source("b")], [output(sources="ab", **fields)])
    return a, b, rig.connect(a).connect(b, "b")


def blocks_of_a(rig, a):
    """When each of the first source's bodies left."""
    size = len(a.data(0)) - 2
    return {raw[14:size]: at for _, at, raw, _ in rig.timed()}


@ORDERS
@pytest.mark.parametrize("per_live_frame", [1, 3, 40])
def test_old_frames_between_live_ones_all_leave_and_cause_no_estimate(order, per_live_frame):
    device, rig = Device(), Rig()
    old = [device.data(int(tick)) for tick in order(range(-3600, -3360))]
    arrivals = schedule("a", (0, 12), device)
    arrivals += [((60 + k // per_live_frame) / 30 + 0.005, "a", raw) for k, raw in enumerate(old)]
    rig.connect(device).deliver(arrivals)
    assert rig.sent() == [raw for _, _, raw in sorted(arrivals, key=lambda arrival: arrival[0])]
    assert all(rig.sent_at()[tick] == tick / 30 for tick in range(360))
    assert (rig.of(Substitution), rig.counts().epochs, rig.tally().late) == ([], 0, 240)


@pytest.mark.parametrize(("fields", "is_forwarded"), [({}, True), ({"wait_ms": 200}, False)])
def test_backfill_for_estimated_slots_is_forwarded_unless_a_wait_is_set(fields, is_forwarded):
    device, rig = Device(), Rig(outputs=[output(**fields)])
    missed = range(60, 100)
    rig.connect(device).deliver(schedule("a", (0, 6), device, lost=missed) + [(5, "a", device.data(k)) for k in missed])
    assert {device.data(tick) in rig.sent() for tick in missed} == {is_forwarded}
    assert [late.frame for late in rig.of(Late)] == [device.data(tick) for tick in missed]


@ORDERS
def test_one_sources_backfill_costs_another_no_block(order):
    a, b, rig = pair()
    missed = range(60, 300)
    buffered = [(11.01, "b", b.data(int(tick))) for tick in order(missed)]
    rig.deliver(schedule("a", (0, 21), a) + schedule("b", (0, 21), b, lost=missed) + buffered)
    assert rig.ticks() == list(range(630))
    assert list(blocks_of_a(rig, a)) == [a.data(tick)[14:-2] for tick in range(630)]
    assert {late.frame for late in rig.of(Late)} >= {raw for _, _, raw in buffered}


@pytest.mark.parametrize("true_stamps", [True, False])
@pytest.mark.parametrize("speed", [0.5, 0.9, 0.99, 1.1, 3])
def test_a_source_at_the_wrong_pace_delays_another_by_one_wait_at_most(speed, true_stamps):
    a, b, rig = pair()
    times = np.arange(0, 60, 1 / (30 * speed))
    stamps = [(START + int(at), int(at % 1 * 1e6)) if true_stamps else None for at in times]
    paced = [(at, "b", b.data(k, stamp=stamp)) for k, (at, stamp) in enumerate(zip(times, stamps, strict=True))]
    rig.deliver(schedule("a", (0, 60), a) + paced)
    left_at = blocks_of_a(rig, a)
    assert max(left_at[a.data(tick)[14:-2]] - tick / 30 for tick in range(1700)) < 1.05


@pytest.mark.parametrize("burst_s", [2, 5])
def test_backfill_after_a_burst_of_live_frames_is_no_clock_jump(burst_s):
    """As from a device that catches up after a stall."""
    device, rig = Device(), Rig()
    live = [(max(at, 6) if at > 6 - burst_s else at, link, raw) for at, link, raw in schedule("a", (0, 8), device)]
    old = [(6.001 + 0.002 * k, "a", device.data(k - 4000)) for k in range(200)]
    rig.connect(device).deliver(live + old)
    assert (rig.counts().epochs, rig.of(Substitution), len(rig.sent())) == (0, [], 440)


def test_a_slot_is_not_sent_again_once_the_other_blocks_have_left_the_store():
    a, b, rig = pair(forward_late=True)
    stalled = [(max(at, 13) if at > 1 else at, link, raw) for at, link, raw in schedule("b", (0, 14), b)]
    rig.deliver(schedule("a", (0, 14), a) + stalled)
    assert all(raw[14:].startswith(a.data(tick)[14:-2]) for tick, _, raw, _ in rig.timed())
    assert len(rig.sent()) - 420 == sum(late.forwarded for late in rig.of(Late)) > 200
