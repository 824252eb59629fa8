"""The analog that carries each block's error bound."""

import re

import numpy as np
import pytest

from c37118 import Format
from pdc_filter.conditioning.notices import Substitution
from tests.support.converting import converted, converting, received, with_extras
from tests.support.rig import INVALID, MODIFIED, START, Device, Rig, source
from tests.support.tshark import dissect


def with_a_gap(device, repair=None, **fields):
    """Ticks 40 to 44 are lost, and the first block of tick 50 is flagged."""
    rig = converting(device, repair, bounds=True, **fields)
    rig.play(device, [*range(40), *range(45, 50)])
    rig.play(device, [50], stat=[INVALID, 0])
    return rig


@pytest.mark.parametrize("method", ["hold", "osvt"])
def test_it_is_zero_for_a_measurement_and_the_models_bound_for_an_estimate(method):
    rig = with_a_gap(Device(), {"method": method})
    expected = {tick: [0, 0] for tick in range(51)}
    for notice in rig.of(Substitution):
        for block in notice.blocks() if notice.output == "plain" else ():
            expected[round((notice.time_s - START) * 30)][block.pmu - 700] = pytest.approx(block.bound_tve, rel=1e-6)
    got = received(rig)
    assert {tick: frame.analogs for tick, frame in got.items()} == expected
    assert all(
        (bound > 0) == (stat == MODIFIED) for f in got.values() for bound, stat in zip(f.analogs, f.stat, strict=True)
    )
    assert [tick for tick, frame in got.items() if any(frame.analogs)] == [40, 41, 42, 43, 44, 50]


def test_it_follows_a_blocks_own_analogs_and_changes_no_other_value():
    device = with_extras(form=Format(0))
    rig = converting(device, bounds=True)
    rig.play(device, [0], analogs=np.array([1.0, -2, 3, 4]), digitals=[5, 6])
    got, sent = received(rig)[0], received(rig, "plain")[0]
    assert [analog.name for analog in rig.configs()[0].config.pmus[1].analogs] == ["MW", "TAP [pu]", "BOUND %TVE"]
    assert (got.stat, got.analogs, got.digitals) == ([0, 0], [1, -2, 0, 3, 4, 0], [5, 6])
    assert (got.phasors == sent.phasors).all()


def test_an_integer_bound_is_rounded_up():
    floats, integers = (received(with_a_gap(Device(), format=format)) for format in ("float", "integer"))
    for exact, rounded in zip(floats.values(), integers.values(), strict=True):
        assert rounded.analogs == np.ceil(np.multiply(exact.analogs, 100)).tolist()


@pytest.mark.parametrize(("format", "unknown"), [("float", np.nan), ("integer", 32767)])
@pytest.mark.parametrize("stat", [INVALID, 0x4000, MODIFIED])
def test_a_block_that_is_flagged_or_was_modified_upstream_has_no_bound(format, unknown, stat):
    device = Device()
    rig = converting(device, bounds=True, format=format)
    rig.play(device, [0], stat=[stat, 0])
    assert received(rig)[0].analogs == pytest.approx([unknown, 0], nan_ok=True)


def test_an_estimate_keeps_its_bound_under_any_code():
    plain, coded = (received(with_a_gap(Device(), estimate_code=code)) for code in (0, 2))
    assert (coded[42].stat, coded[42].analogs) == ([INVALID | MODIFIED] * 2, plain[42].analogs)


def test_it_covers_only_the_phasors_that_are_carried():
    device = Device()
    rig = Rig(outputs=[converted(name, bounds=True, channels=(name,)) for name in ("voltages", "currents")])
    rig.connect(device).play(device, range(10))
    values = device.truth(10)
    values[1] = np.nan
    rig.play(device, [10], values=values)
    assert received(rig, "voltages")[10].analogs == [0, 0]
    assert np.sign(received(rig, "currents")[10].analogs).tolist() == [1, 0]


def test_a_concentrated_output_gives_each_source_its_own_until_it_is_given_up():
    a, b = Device(("VI",), rate=60), Device(("V", "VI"), idcode=8, form=Format(1))
    rig = Rig([source("a"), source("b")], [converted(sources="ab", bounds=True, pmus=(700, 801))], max_gap_s=0.5)
    rig.connect(a).connect(b, "b").together((0, 1), a=a, b=b)
    rig.together((1, 4), a=a)
    got = received(rig)
    assert (got[29].analogs, np.sign(got[35].analogs).tolist()) == ([0, 0], [0, 1])
    assert (got[60].stat, got[60].analogs) == ([0, INVALID], pytest.approx([0, np.nan], nan_ok=True))


@pytest.mark.parametrize(("format", "name"), [(None, "BOUND %TVE"), ("integer", "BOUND 0.01%TVE")])
def test_tshark_reads_it(format, name):
    rig = with_a_gap(Device(), format=format)
    config, *frames = dissect([rig.configs()[0].encode(), *rig.sent()])
    assert config.numbers("num_analog_values") == [1, 1]
    for frame, ours in zip(frames, received(rig).values(), strict=True):
        shown = [re.search(rf'"{name} *", ([\d.]+)', label) for label in frame.labels]
        assert frame.crc_is_good
        assert [float(match[1]) for match in shown if match] == pytest.approx(ours.analogs, abs=6e-4)
        assert frame.numbers("data.data_modified") == [bound > 0 for bound in ours.analogs]
