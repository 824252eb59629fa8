"""A reading is shown before anything is written, and one that would invent nearly every slot is refused."""

import numpy as np
import pytest

from pdc_filter.archive.density import Density
from tests.support.recordings import csv_rows, refusal, run, succeed, write_csv
from tests.support.rig import Device

COMMANDS = pytest.mark.parametrize("command", ["condition", "impute", "convert"])
BURSTS = [tick for tick in range(3000) if tick % 40 < 4]


@pytest.mark.parametrize(
    ("slots", "is_plausible"),
    [
        (range(0, 600, 2), True),
        (range(0, 6000, 30), False),
        (BURSTS, False),
        ([tick for tick in range(9000) if tick % 1500 < 90], True),  # records of events
        ([*range(10), *range(10**6, 10**6 + 10)], True),
        ([5], True),
    ],
)
def test_only_rows_that_are_thinly_scattered_are_implausible(slots, is_plausible):
    density = Density(30)
    for part in np.array_split(np.array(slots), min(len(slots), 3)):
        density.add(part)
    assert density.is_plausible == is_plausible


@COMMANDS
def test_a_table_with_a_row_for_few_slots_is_refused_unless_the_rate_is_given(tmp_path, command):
    source, output = write_csv(tmp_path / "in.csv", Device(["V"]), BURSTS), tmp_path / "out.csv"
    said = refusal(command, source, "-o", output)
    assert "'Timestamp'" in said
    assert "slots would be invented" in said
    assert "--rate" in said
    assert not output.exists()
    succeed(command, source, "-o", output, "--rate", 30)
    assert len(csv_rows(output)) >= len(BURSTS)


def test_such_a_table_is_not_evaluated_but_can_be_inspected(tmp_path):
    source = write_csv(tmp_path / "in.csv", Device(["V"]), BURSTS)
    assert "slots would be invented" in refusal("evaluate", source)
    assert "2,664 frames" in succeed("inspect", source).out


def test_records_of_events_are_repaired_however_far_apart(tmp_path):
    source = write_csv(tmp_path / "in.csv", Device(["V"]), [tick for tick in range(6000) if tick % 900 < 60])
    assert "420 frames read" in succeed("impute", source, "-o", tmp_path / "out.csv").out


@COMMANDS
def test_the_reading_is_shown_even_if_writing_then_fails(tmp_path, command):
    source = write_csv(tmp_path / "in.csv", Device(["V"]), range(40))
    result = run(command, source, "-o", tmp_path / "out.bin", "--rate", 30.5)
    assert result.status
    assert result.out.startswith("in.csv is read as:\n")
    assert "Timestamp" in result.out


def test_every_file_of_a_folder_is_shown_before_one_is_written(tmp_path):
    for number in range(2):
        write_csv(tmp_path / "in" / f"{number}.csv", Device(["V"]), range(40 * number, 40 * number + 40))
    said = succeed("impute", tmp_path / "in", "-o", tmp_path / "out").out
    assert said.index("0.csv is read as") < said.index("1.csv is read as") < said.index("wrote")
