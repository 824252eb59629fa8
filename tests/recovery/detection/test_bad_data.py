"""What must be found, and replaced."""

import numpy as np
import pytest

from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.detection import Cause
from tests.support.ambient import ambient, columns_of
from tests.support.verdicts import causes, detect

MAGNITUDES, ANGLES = (Kind.V_MAG, Kind.I_MAG), (Kind.V_ANGLE, Kind.I_ANGLE)
FIVE_DEGREES = np.radians(5)


def phasor(channels, column):
    return sorted([column, channels.partner[column]])


@pytest.mark.parametrize("rate", [0.2, 1, 10, 25, 60, 240])
@pytest.mark.parametrize("kind", [*MAGNITUDES, *ANGLES])
def test_a_spike_condemns_both_halves_of_its_phasor_and_nothing_else(kind, rate):
    channels, values = ambient(rate=rate)
    column = columns_of(channels, 2, kind)[0]
    values[200, column] += FIVE_DEGREES if kind in ANGLES else 0.05 * values[200, column]
    suspects, findings = detect(channels, values)
    assert suspects == {200: phasor(channels, column)}
    assert causes(findings) == [(200, Cause.SPIKE, (2,))]


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_spike_up_to_three_slots_wide_is_one_finding(width):
    channels, values = ambient()
    values[200 : 200 + width, 0] *= 0.9
    suspects, findings = detect(channels, values)
    assert list(suspects) == list(range(200, 200 + width))
    assert len(findings) == 1


@pytest.mark.parametrize("pmus", [("VII",), ("VVV", "VVV"), ("VII",) * 4])
def test_a_spike_in_every_magnitude_of_one_pmu_is_replaced(pmus):
    channels, values = ambient(pmus)
    values[200, columns_of(channels, 0, *MAGNITUDES)] *= 1.05
    assert detect(channels, values)[0] == {200: columns_of(channels, 0, *MAGNITUDES, *ANGLES).tolist()}


def test_spikes_in_two_pmus_at_once_do_not_vouch_for_each_other():
    channels, values = ambient(("VII",) * 10)
    values[200, [0, 9]] *= 1.05
    assert causes(detect(channels, values)[1]) == [(200, Cause.SPIKE, (0, 3))]


def test_a_frequency_spike_takes_dfreq_with_it():
    channels, values = ambient()
    values[200, columns_of(channels, 1, Kind.FREQ)] += 0.5
    assert detect(channels, values)[0] == {200: columns_of(channels, 1, Kind.FREQ, Kind.DFREQ).tolist()}


@pytest.mark.parametrize("missing", [slice(197, 200), slice(201, 203)])
def test_a_spike_beside_a_gap_is_found(missing):
    channels, values = ambient()
    values[200, 0] *= 1.05
    values[missing] = np.nan
    assert detect(channels, values)[0] == {200: phasor(channels, 0)}


def test_a_huge_spike_does_not_blind_the_detector_to_the_next():
    channels, values = ambient()
    values[200, 0], values[210, 0] = 3e38, 1.05 * values[210, 0]
    assert list(detect(channels, values)[0]) == [200, 210]


def test_garbage_in_the_first_slots_is_soon_forgotten():
    channels, values = ambient()
    values[10, 0], values[300, 0] = 3e38, 1.05 * values[300, 0]
    assert list(detect(channels, values)[0]) == [300]


def test_a_spike_in_a_noiseless_voltage_is_found():
    channels = Channels.of_pmus(["VI"], 50, 50)
    values = np.tile([100.0, 5.0, 0.1, 0.2, 50.0, 0.0], (200, 1))
    values[[100, 150], 0] = 105.0
    assert detect(channels, values)[0] == {100: [0, 2], 150: [0, 2]}


def test_a_spike_is_found_while_the_grid_swings():
    channels, values = ambient(slots=600)
    values[200:, channels.is_magnitude] *= 1 + 0.05 * np.sin(2 * np.pi * np.arange(400)[:, None] / 60)
    values[290, 0] *= 1.05
    assert detect(channels, values)[0] == {290: phasor(channels, 0)}


@pytest.mark.parametrize("jump_rad", [FIVE_DEGREES, -2.0, np.pi])
def test_a_clock_glitch_is_an_angle_jump_even_with_the_frequency_it_implies(jump_rad):
    channels, values = ambient()
    angles, freq = columns_of(channels, 1, *ANGLES), columns_of(channels, 1, Kind.FREQ)
    values[200:202, angles] = wrap(values[200:202, angles] + jump_rad)
    values[200, freq] += jump_rad * 60 / (2 * np.pi)
    suspects, findings = detect(channels, values)
    assert list(suspects) == [200, 201]
    assert suspects[200] == columns_of(channels, 1).tolist()
    assert causes(findings) == [(200, Cause.ANGLE_JUMP, (1,))]


def test_a_lasting_angle_jump_is_reported_and_accepted():
    channels, values = ambient()
    angles = columns_of(channels, 1, *ANGLES)
    values[200:, angles] = wrap(values[200:, angles] + 0.3)
    suspects, findings = detect(channels, values)
    assert suspects == {}
    assert causes(findings) == [(200, Cause.ANGLE_JUMP, (1,))]


@pytest.mark.parametrize("length", [1, 5, 100])
@pytest.mark.parametrize("pmu", [1, None])
def test_repeated_frames_are_frozen_for_as_long_as_they_last(pmu, length):
    channels, values = ambient()
    block = columns_of(channels, pmu)
    values[200 : 200 + length, block] = values[199, block]
    suspects, findings = detect(channels, values)
    assert suspects == {slot: block.tolist() for slot in range(200, 200 + length)}
    assert causes(findings) == [(200, Cause.FROZEN, (1,) if pmu else (0, 1, 2, 3))]


def test_constant_channels_thaw_with_the_rest_of_their_block():
    channels, values = ambient(("VII",))
    values[:, [2, channels.partner[2]]], values[:, -1], values[:, -2] = 0.0, 0.0, 60.03
    values[200:210] = values[199]
    values[210, -2] = np.nan
    assert list(detect(channels, values)[0]) == list(range(200, 210))


def test_an_exporter_that_has_always_repeated_frames_is_found_out():
    channels, values = ambient(("V",), slots=800)
    repeats = np.arange(5, 800, 7)
    values[repeats] = values[repeats - 1]
    suspects, _ = detect(channels, values)
    assert set(repeats[repeats > 200]) <= set(suspects) <= set(repeats)


def test_one_frozen_phasor_among_moving_ones_is_found():
    channels, values = ambient()
    stuck = phasor(channels, 1)
    values[200:230, stuck] = values[199, stuck]
    assert detect(channels, values)[0] == dict.fromkeys(range(200, 230), stuck)


def test_values_frozen_for_good_are_reported_once_and_in_the_end_accepted():
    channels, values = ambient(slots=1200)
    block = columns_of(channels, 1)
    values[200:, block] = values[199, block]
    suspects, findings = detect(channels, values)
    assert list(suspects) == list(range(200, 500))
    assert causes(findings) == [(200, Cause.FROZEN, (1,))]


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("pmu", [1, None])
def test_a_brief_block_of_zeros_is_replaced_whole(pmu, length):
    channels, values = ambient()
    block = columns_of(channels, pmu)
    values[200 : 200 + length, block] = 0.0
    suspects, findings = detect(channels, values)
    assert suspects == {slot: block.tolist() for slot in range(200, 200 + length)}
    assert [finding.cause for finding in findings] == [Cause.ZEROS]


def test_lasting_zeros_are_reported_once_and_accepted():
    channels, values = ambient(slots=600)
    values[200:400, columns_of(channels, 1)] = 0.0
    suspects, findings = detect(channels, values)
    assert suspects == {}
    assert causes(findings) == [(200, Cause.ZEROS, (1,))]
