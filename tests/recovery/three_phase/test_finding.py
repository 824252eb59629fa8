import numpy as np
import pytest

from pdc_filter.recovery.three_phase import (
    Component,
    Label,
    declared_sets,
    observed_sets,
    power,
    power_pairs,
    sequence_name,
    to_phases,
    to_sequences,
)

A = np.exp(2j * np.pi / 3)
BALANCED = np.array([1, A * A, A])


def labelled(names, kinds=None, types=None):
    names = names.split(",")
    kinds, types = kinds or "V" * len(names), types or [None] * len(names)
    return [Label(name, kind == "I", type_) for name, kind, type_ in zip(names, kinds, types, strict=True)]


def summary(sets):
    return [(found.phases, found.sequences) for found in sets if found.phases]


def test_a_balanced_set_is_all_positive_sequence():
    assert np.allclose(to_sequences(5j * BALANCED), [0, 5j, 0])
    assert np.allclose(to_sequences(BALANCED[[0, 2, 1]]), [0, 0, 1])
    uneven = np.array([[1 + 2j, 3, -1j]])
    assert np.allclose(to_phases(to_sequences(uneven)), uneven)


def test_power_is_the_same_from_phases_and_from_positive_sequence():
    volts, amperes = 100 * BALANCED, 2 * np.exp(-0.5j) * BALANCED
    for v, i in [(volts, amperes), (volts[:1], amperes), (volts, amperes[:1]), (volts[:1], amperes[:1])]:
        assert power(v, i) == pytest.approx(600 * np.exp(0.5j))


@pytest.mark.parametrize(
    ("names", "derived"),
    [
        ("VA,VB,VC", "V1"),
        ("Va,Vb,Vc", "V1"),
        ("BUS1 VA,BUS1 VB,BUS1 VC", "BUS1 V1"),
        ("BUS1VA,BUS1VB,BUS1VC", "BUS1V1"),
        ("BusVa,BusVb,BusVc", "Bus V1"),
        ("VAPM,VBPM,VCPM", "V1PM"),
        ("VALPM,VBLPM,VCLPM", "V1LPM"),
        ("VA2,VB2,VC2", "V1_2"),
        ("VAN,VBN,VCN", "V1"),
        ("VA P,VB P,VC P", "V1 P"),
        ("UL1,UL2,UL3", "V1"),
        ("L1,L2,L3", "V1"),
        ("R,S,T", "V1"),
        ("VR,VS,VT", "V1"),
        ("AT1_VR,AT1_VY,AT1_VB", "AT1_V1"),
        ("Elm Voltage A,Elm Voltage B,Elm Voltage C", "ELM V1"),
        ("V Phase 1,V Phase 2,V Phase 3", "V1"),
        ("PhV.phsA,PhV.phsB,PhV.phsC", "V1"),
        ("LINE B VA,LINE B VB,LINE B VC", "LINE B V1"),
        ("NORTH YARD 230 BUS2 VA,NORTH YARD 230 BUS2 VB,NORTH YARD 230 BUS2 VC", "YARD 230 BUS2 V1"),
    ],
)
def test_names_give_a_set_and_the_name_of_its_positive_sequence(names, derived):
    labels = labelled(names)
    (found,) = declared_sets(labels)
    assert found.phases == (0, 1, 2)
    assert sequence_name(labels, found, Component.POSITIVE) == derived
    assert declared_sets(labels[::-1])[0].phases == (2, 1, 0)


@pytest.mark.parametrize(
    "names",
    [
        "VALLEY,VBUS,VCAP",
        "V1,V2,V3",
        "V0,V1,V2",
        "BUS A,BUS B,BUS C",
        "BUS A V1,BUS B V1,BUS C V1",
        "L1 V1,L2 V1,L3 V1",
        "L1,L2,L3,L4",
        "VAB,VBC,VCA",
        "BUS1 VA,BUS2 VB,BUS3 VC",
        "PMU2-PHS 1,PMU2-PHS 2,PMU2-PHS 3",
        "VA,VB",
        ",,",
    ],
)
def test_names_that_only_look_like_phases_give_no_set(names):
    assert not summary(declared_sets(labelled(names)))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("V1LPM,VALPM,VBLPM,VCLPM", ((1, 2, 3), (None, 0, None))),
        ("VR,VY,VB,VP,VZ,VN", ((0, 1, 2), (4, 3, 5))),
        ("VA P,VB P,VC P,VN P,VP P", ((0, 1, 2), (None, 4, None))),
        ("VA,VB,VC,V+,V-,V0", ((0, 1, 2), (5, 3, 4))),
        ("V Phase A,V Phase B,V Phase C,V Pos Seq,V Neg Seq", ((0, 1, 2), (None, 3, 4))),
        ("BUS1 VA,BUS1 VB,BUS1 VC,BUS2 V1", ((0, 1, 2), (None, None, None))),
    ],
)
def test_sequence_channels_join_the_set_at_their_place(names, expected):
    assert summary(declared_sets(labelled(names))) == [expected]


def test_cfg3_overrules_names_unless_it_was_left_at_its_default():
    assert summary(declared_sets(labelled("VA,VB,VC", types=[4, 6, 5]))) == [((0, 2, 1), (None,) * 3)]
    for default in (0, 1):
        assert summary(declared_sets(labelled("VA,VB,VC", types=[default] * 3))) == [((0, 1, 2), (None,) * 3)]
    labels = labelled(",".join(f"CH {k}" for k in range(8)), types=[4, 5, 6, 1, 4, 5, 6, 1])
    sets = declared_sets(labels)
    assert summary(sets) == [((0, 1, 2), (None, 3, None)), ((4, 5, 6), (None, 7, None))]
    assert [sequence_name(labels, found, 2) for found in sets] == ["CH 0 V2", "CH 4 V2"]


@pytest.mark.parametrize(
    ("names", "kinds", "expected"),
    [
        ("VA,VB,VC,I1", "VVVI", [((0, 1, 2), (3,))]),
        ("V1PM,I1WPM,I1XPM", "VII", [((0,), (1,)), ((0,), (2,))]),
        ("ELM V1,OAK V1,OAK I1,ASH I1", "VVII", [((1,), (2,))]),
        ("BUS1 V1,BUS2 V1,LINE2 I1", "VVI", []),
        ("Shelby,Dell", "VI", [((0,), (1,))]),
        ("V1,Dell", "VI", [((0,), (1,))]),
        ("VA,IB", "VI", []),
    ],
)
def test_a_current_is_paired_only_with_a_voltage_that_is_not_in_doubt(names, kinds, expected):
    pairs = power_pairs(declared_sets(labelled(names, kinds)))
    assert [(voltage.for_power, current.for_power) for voltage, current in pairs] == expected


def measured(rng, size, slots=200):
    """(slots, 3) of a slightly uneven set that turns off nominal."""
    uneven = 1 + 0.01 * (rng.normal(size=3) + 1j * rng.normal(size=3))
    turning = np.exp(1j * (0.02 * np.arange(slots) + rng.uniform(0, 6)))[:, None]
    return size * BALANCED * uneven * turning * (1 + 1e-4 * rng.normal(size=(slots, 3)))


@pytest.mark.parametrize("seed", range(30))
def test_the_data_shows_sets_through_one_wiring_fault_and_a_grid_fault(seed):
    rng = np.random.default_rng(seed)
    sets = [measured(rng, size) for size in (133e3, 500, 480)]
    for phases in sets:
        fault, phase = rng.integers(4), rng.integers(3)
        phases[:, phase] *= [1, -1, 0.3, 1][fault]
        if fault == 3:
            phases[:] = phases[:, [0, 2, 1]]
        phases[50:90, 0] *= 0.2
    phasors = np.c_[*sets, to_sequences(sets[0])[:, 1], to_sequences(sets[2])[:, 2]]
    phasors[rng.random(len(phasors)) < 0.3] = np.nan
    found = observed_sets(phasors, [kind == "I" for kind in "VVVIIIIIIVI"])
    assert summary(found) == [((0, 1, 2), (None, 9, None)), ((3, 4, 5), (None,) * 3), ((6, 7, 8), (None, None, 10))]


def test_phases_listed_phase_by_phase_are_found():
    rng = np.random.default_rng(0)
    first = measured(rng, 100)
    phasors = np.stack([first, 0.4 * first], axis=2).reshape(-1, 6)
    assert [found.phases for found in observed_sets(phasors, [False] * 6)] == [(0, 2, 4), (1, 3, 5)]


@pytest.mark.parametrize("phasors", [np.ones((9, 3)), np.zeros((9, 3)), np.full((9, 3), np.nan), np.ones((0, 3))])
def test_buses_dead_lines_and_absent_data_are_no_sets(phasors):
    found = observed_sets(phasors.astype(complex), [False] * 3)
    assert [one.for_power for one in found] == [(0,), (1,), (2,)]


def test_names_that_only_count_channels_do_not_hide_a_set():
    phasors = measured(np.random.default_rng(0), 100)
    found = observed_sets(phasors, [False] * 3, declared_sets(labelled("V0,V1,V2")))
    assert [one.members for one in found] == [(0, 1, 2)]
