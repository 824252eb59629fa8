"""Names and statuses are matched by whole words."""

import numpy as np
import pytest

from pdc_filter.archive.interpret.names import meaning_of
from pdc_filter.errors import PdcFilterError
from tests.support.table_forms import with_status
from tests.support.tables import HEADER, numbers, read, text


@pytest.mark.parametrize(
    "name",
    [
        *("Period in milliseconds", "PERIOD IN SAMPLES", "period_in_cycles", "In service", "Logged in", "Up time"),
        *("Van Nuys load", "Concurrent users", "Overcurrent", "Triangle", "Extension", "Undervoltage"),
    ],
)
def test_prose_and_fragments_measure_nothing(name):
    assert (meaning_of(name).role, meaning_of(name).quantity) in {("", ""), ("other", "")}


@pytest.mark.parametrize(
    ("names", "role", "quantity"),
    [
        ("In, IN, Bay IN", "phasor", "current"),
        ("In mag, Magnitude In, linecurrentmag, In [A]", "magnitude", "current"),
        ("Van magnitude, NORTHVOLTAGEMAG, busvoltagemagnitude, Voltage magnitude in bay 3", "magnitude", "voltage"),
        ("phaseangle, Angle in bay 3", "angle", ""),
    ],
)
def test_symbols_and_glued_words_are_still_read(names, role, quantity):
    assert {(meaning_of(name).role, meaning_of(name).quantity) for name in names.split(", ")} == {(role, quantity)}


@pytest.mark.parametrize(
    "bad", ["Validation failed", "Good but stale", "Not valid", "BadCommFailure", "OK_Error", "Passed with errors"]
)
@pytest.mark.parametrize("good", ["Valid", "GoodLocalOverride", "OK (no error)"])
def test_one_bad_word_makes_a_status_bad(tmp_path, good, bad):
    found = read(tmp_path, with_status("Status", good, bad))
    assert np.flatnonzero(np.isnan(found.values).any(axis=1)).tolist() == [5]


@pytest.mark.parametrize("unknown", ["Validating", "Passive", "Bonded", "Contested"])
def test_a_status_that_only_holds_a_known_word_is_refused(tmp_path, unknown):
    with pytest.raises(PdcFilterError, match="neither good nor bad"):
        read(tmp_path, with_status("Status", "Valid", unknown))


def test_a_waveform_in_a_table_is_left_alone(tmp_path):
    content = text(header=f"{HEADER},IA [A]", row=lambda n: f"{numbers(n)},{200 * np.sin(n):.1f}")
    assert [extra.name for extra in read(tmp_path, content).catalog.extras] == ["IA [A]"]
