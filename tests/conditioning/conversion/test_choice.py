"""Choosing channels."""

import numpy as np
import pytest

from c37118 import Format
from tests.support.converting import converting, received, remarks, with_extras


def carried(rig):
    return [
        " ".join([channel.name for channel in (*pmu.phasors, *pmu.analogs)] + [word.names[0] for word in pmu.digitals])
        for pmu in rig.configs()[0].config.pmus
    ]


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        (["i1", "V0"], ["V0 I1", "V0 I1"]),
        (["V*"], ["V0 V2", "V0"]),
        (["?1", "FREQ"], ["I1", "I1"]),
        (["currents", "analogs"], ["I1 MW TAP [pu]"] * 2),
        (["phasors"], ["V0 I1 V2", "V0 I1"]),
        (["701:*", "700 : voltages"], ["V0 V2", "V0 I1 MW TAP [pu] BREAKER"]),
        (["tap [pu]", "breaker"], ["TAP [pu] BREAKER"] * 2),
        (["701:digitals"], ["", "BREAKER"]),
        (["FREQ", "701:dfreq"], ["", ""]),
    ],
)
def test_patterns_choose_channels_in_the_sources_order(patterns, names):
    device = with_extras(("VIV", "VI"))
    rig = converting(device, channels=tuple(patterns))
    rig.play(device, [0])
    assert carried(rig) == names
    assert (received(rig)[0].frequencies == received(rig, "plain")[0].frequencies).all()
    assert not remarks(rig, "fits no channel")


@pytest.mark.parametrize("form", range(16))
def test_the_chosen_channels_keep_their_values_exactly(form):
    device = with_extras(("VIV", "VI"), form=Format(form))
    rig = converting(device, channels=("V2", "701:I1", "TAP*", "701:BREAKER"))
    rig.play(device, [0], stat=[0x0800, 0x2000], analogs=np.array([1.0, 2, 3, 4]), digitals=[5, 6])
    got, sent = received(rig)[0], received(rig, "plain")[0]
    assert (got.stat, got.analogs, got.digitals) == ([0x0800, 0x2000], [2, 4], [6])
    assert got.phasors.tolist() == sent.phasors[[2, 4]].tolist()


def test_a_pattern_that_fits_nothing_is_named():
    rig = converting(with_extras(), channels=("V0", "VA", "9:V0"), format="integer", full_scale=(("I1", 5),))
    assert remarks(rig, "channels has VA, 9:V0, which fits no channel")
    assert remarks(rig, "full_scale has I1, which fits no channel")
