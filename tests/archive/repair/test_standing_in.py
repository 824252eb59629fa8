"""What a consumer sees of an outage, from the file commands: whole blocks, blocks in part, and none."""

import numpy as np
import pytest

from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.archive.content import Chunk
from pdc_filter.recovery import Kind
from tests.support.network import between, column, network, tve
from tests.support.recordings import succeed, write_raw
from tests.support.rig import INVALID, MODIFIED, Device

COMMANDS = pytest.mark.parametrize("command", ["condition", "impute"])
CHANNELS, TRUTH = network(buses=6, seconds=45)
LOST, OUTAGE, LATE = 2, between(CHANNELS, 25, 40), between(CHANNELS, 31, 37)


def repaired(tmp_path, command, *options, sent=TRUTH, flagged=()):
    """The values and STAT that are written when one PMU is flagged for the outage, and some others late in it."""
    device = Device(["VI"] * 6, rate=10)
    stat = np.zeros((len(sent), 6), int)
    stat[OUTAGE, LOST] = stat[LATE, list(flagged)] = INVALID
    frames = (device.data(tick, stat[tick], values=row) for tick, row in enumerate(sent))
    source, output = write_raw(tmp_path / "in.bin", [device.frame.encode(), *frames]), tmp_path / "out.bin"
    succeed(command, source, "-o", output, *options)
    rows = Chunk.joined(list(open_recording(output, InputOptions()).one_stream().recorded_chunks()))
    return rows.values, rows.stat[:, LOST]


@COMMANDS
@pytest.mark.parametrize("flag", ["--max-outage", "--max-gap"])
def test_either_limit_fills_an_outage_soundly_and_marks_it(tmp_path, command, flag):
    values, stat = repaired(tmp_path, command, flag, 60)
    assert (stat[OUTAGE] == MODIFIED).all()
    assert tve(CHANNELS, values, TRUTH, LOST).max() < 0.3


@COMMANDS
def test_a_flagged_witness_is_not_believed(tmp_path, command):
    sent = TRUTH.copy()
    for witness in (1, 3):  # two that agree, which no cross-check would outvote
        sent[LATE, column(CHANNELS, witness, Kind.V_ANGLE)] += 0.1
    values, stat = repaired(tmp_path, command, "--max-outage", 60, sent=sent, flagged=(1, 3))
    assert (stat[OUTAGE] == MODIFIED).all()
    assert tve(CHANNELS, values, TRUTH, LOST).max() < 1


@COMMANDS
def test_a_phasor_that_is_given_up_is_absent_in_a_block_that_is_usable(tmp_path, command):
    sent, current = TRUTH.copy(), column(CHANNELS, LOST, Kind.I_MAG)
    sent[:, current] *= 1 + 0.05 * np.random.default_rng(0).standard_normal(len(sent))
    values, stat = repaired(tmp_path, command, "--max-outage", 60, sent=sent)
    assert (stat[LATE] == MODIFIED).all()
    assert np.isnan(values[LATE, current]).all()
    assert tve(CHANNELS, values, TRUTH, LOST).max() < 0.3
    assert abs(values - TRUTH)[LATE, column(CHANNELS, LOST, Kind.FREQ)].max() < 0.005


@COMMANDS
def test_a_block_with_no_phasor_within_the_limit_passes_as_it_came(tmp_path, command):
    values, stat = repaired(tmp_path, command, "--max-outage", 60, "--max-tve", 0.001)
    assert (stat[LATE] == INVALID).all()
    np.testing.assert_allclose(values[LATE], TRUTH[LATE], rtol=1e-6, atol=1e-6)
