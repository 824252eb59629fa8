"""A converted output through changes of its source's configuration, and of its own plan."""

from dataclasses import replace
from itertools import pairwise, product

import pytest

from c37118 import Format, FrameType
from pdc_filter.conditioning.conversion.stage import Stage
from tests.support.converting import converted, converting, received, with_phasors
from tests.support.rig import MODIFIED, Device, Rig, output, source

FILTERED = {"rate": 10, "anti_alias": True}


def times(rig):
    """Of each frame, in thirtieths of a second."""
    return [round(30 * tick / config.schedule.rate) for tick, _, _, config in rig.timed()]


@pytest.mark.parametrize("more", [{}, {"pmus": (700, 701)}, FILTERED], ids=["mirror", "concentrated", "filtered"])
def test_each_frame_is_in_the_layout_that_was_announced_before_it(more):
    before, after = Device(("VI",)), Device(("IVV", "V"), form=Format(0), config_count=1)
    rig = converting(before, format="integer", coordinates="polar", channels=("voltages",), bounds=True, **more)
    rig.play(before, range(45))
    rig.engine.configure("a", after.frame, rig.now)
    rig.play(after, range(45, 90))
    rig.engine.finish(rig.now)

    stride = 30 // more.get("rate", 30)
    assert times(rig) == list(range(0, 90, stride))
    assert [frame.config.pmus[0].config_count for frame in rig.configs()] == [1, 2]
    for tick, got in received(rig).items():
        truth = before.truth(stride * tick)[:1] if stride * tick < 45 else after.truth(stride * tick)[1:4]
        assert abs(got.phasors) == pytest.approx(truth, rel=2e-4)


def test_a_source_that_changes_its_rate_is_filtered_from_the_new_one():
    slow, fast = Device(), Device(rate=60)
    rig = converting(slow, **FILTERED)
    rig.play(slow, range(60))
    rig.engine.configure("a", fast.frame, rig.now)
    rig.play(fast, range(120, 240))
    assert rig.ticks() == list(range(35))
    assert abs(received(rig)[30].phasors) == pytest.approx(fast.truth(180)[:4], rel=2e-4)
    assert rig.stat(30) == [MODIFIED] * 2


def test_a_source_that_takes_the_wanted_form_passes_byte_for_byte_from_then_on():
    integers, floats = Device(form=Format(1)), Device(config_count=1)
    rig = converting(integers, format="float")
    rig.play(integers, range(3))
    rig.engine.configure("a", floats.frame, rig.now)
    frames = rig.play(floats, range(3, 6))
    assert (rig.sent()[3:], rig.configs()[-1]) == (frames, floats.frame)
    assert rig.engine.status(rig.now).outputs["out"].frames == 6


def test_the_scale_and_rotation_of_a_source_with_only_a_cfg3_are_applied():
    device = with_phasors(Device(("V",), form=Format(0)), scale=7.123456, angle_offset_rad=0.5)
    device.frame = replace(device.frame, frame_type=FrameType.CFG3, version=2)
    rig = converting(device, format="float")
    rig.play(device, [0])
    assert received(rig)[0].phasors == pytest.approx(received(rig, "plain")[0].phasors, rel=1e-6)


PLANS = {
    "plain": output(),
    "bounds": converted(bounds=True),
    "integer": converted(format="integer", idcode=9),
    "dropped": output(rate=10),
    "filtered": converted(**FILTERED),
    "slower": converted(rate=5, anti_alias=True, channels=("V0",)),
}


@pytest.mark.parametrize(("first", "second"), [pair for pair in product(PLANS, PLANS) if pair[0] != pair[1]])
def test_a_new_plan_loses_and_repeats_no_slot(first, second):
    device = Device()
    rig = Rig(outputs=[PLANS[first]]).connect(device)
    rig.play(device, range(60))
    rig.replan(outputs=(PLANS[second],))
    rig.play(device, range(60, 120))
    rig.engine.finish(rig.now)
    strides = [30 // (PLANS[name].rate or 30) for name in (first, second)]
    assert times(rig) == [*range(0, 60, strides[0]), *range(60, 120, strides[1])]
    assert all(abs(got.phasors[0]) == pytest.approx(130e3, rel=2e-3) for got in received(rig).values())


def test_each_new_conversion_changes_cfgcnt():
    device = Device()
    rig = Rig().connect(device)
    for full_scale in 200e3, 300e3:
        rig.replan(outputs=(converted(format="integer", full_scale=(("V0", full_scale),)),))
    rig.replan(outputs=(output(),))
    counts = [frame.config.pmus[0].config_count for frame in rig.configs()]
    assert len(counts) == 4
    assert all(before != after for before, after in pairwise(counts))


def test_other_changes_of_plan_leave_a_filter_its_window():
    device = Device()
    rig = Rig(outputs=[converted(**FILTERED)]).connect(device)
    rig.play(device, range(60))
    rig.replan(sources=(source(), source("b")), outputs=(converted(wait_ms=500, **FILTERED), output("other", "b")))
    rig.play(device, range(60, 120))
    assert [got.stat for got in received(rig).values()][5:] == [[MODIFIED] * 2] * 30


def test_an_output_with_no_conversion_gives_the_stage_no_work(monkeypatch):
    device = Device()
    rig = Rig(outputs=[output(), output("slower", rate=10)]).connect(device)
    for method in "send_data", "watch", "tick":
        monkeypatch.delattr(Stage, method)
    rig.play(device, [*range(10), *range(12, 30)])
    rig.engine.tick(rig.now)
    assert (len(rig.sent()), len(rig.sent("slower"))) == (30, 10)
