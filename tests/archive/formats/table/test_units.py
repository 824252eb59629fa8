"""Units in names and in cells, and what happens when the values contradict them."""

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from tests.support.tables import HEADER, degrees, numbers, patch, read, read_path, rewrite, text, volts, without

KILOVOLTS = [
    *("(kV)", "[kV]", "{kV}", "<kV>", "\uff08kV\uff09", "\u3010kV\u3011", "\uff3b\uff4b\uff36\uff3d", "in kV", "/kV"),
    *("(kVrms)", "(kV rms)", "[kV L-N]", "(kilovolts)", "(KV)", "(\u33b8)", "(\u043a\u0412)", "kV_rms", "(k V)"),
]
RADIANS = ["(rad)", "(Radians)", "[rad.]", "in rad", "\uff08rad\uff09"]
DEGREES = ["(\xba)", "(\u02da)", "(deg.)", "[Grad]", "(\xc2\xb0)", "(degr\xe9s)"]


@pytest.mark.parametrize("unit", KILOVOLTS)
def test_a_unit_is_read_in_any_brackets_and_spelling(tmp_path, unit):
    header = f"Time,VA Magnitude {unit},VA Angle,Frequency (Hertz)"
    found = read(tmp_path, text(header=header, row=lambda n: f"{volts(n) / 1e3},{degrees(n)},60.01"))
    found.assert_true()
    assert found.catalog.channels.partner.tolist() == [1, 0, -1]


@pytest.mark.parametrize("unit", RADIANS + DEGREES)
def test_small_angles_need_only_their_unit(tmp_path, unit):
    found = read(tmp_path, text(header=f"Time,VA Angle {unit}", row=lambda n: 0.5))
    assert found.values[0, 0] == pytest.approx(0.5 if unit in RADIANS else np.radians(0.5))


def with_units(frame):
    return f"{volts(frame) / 1e3:.5f} kV,{degrees(frame):.2f}°,60.010 Hz"


@pytest.mark.parametrize("header", [HEADER, "Time,Bus,Bus phase,Grid", "Time,VA mag [V],VA ang,f"])
def test_units_in_the_cells_are_read_and_written(tmp_path, header):
    found = read(tmp_path, text(without(7), header, row=with_units))
    found.assert_true(without(7))
    assert rewrite(found, patch([7])).read_text("utf-8").splitlines()[8].endswith(f",{with_units(7)},all")
    for name in ("out.xlsx", "out.parquet"):
        read_path(rewrite(found, patch([7]), name=name)).assert_true()


@pytest.mark.parametrize("row", [numbers, with_units])
def test_a_cell_may_have_another_prefix_than_its_column(tmp_path, row):
    magnitude = row(3).partition(",")[0]
    read(tmp_path, text(row=row).replace(magnitude, f"{volts(3) / 1e6:.8f} MV")).assert_true()


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("V mag,V ang [rad],f", numbers),
        ("V mag,V ang [deg],f", lambda n: f"{volts(n)},{np.radians(degrees(n))},60.01"),
        ("V mag [kV],V ang,f", numbers),
    ],
)
def test_a_unit_that_the_values_disprove_is_overruled_and_that_is_said(tmp_path, names, row):
    found = read(tmp_path, text(header=f"Time,{names}", row=row))
    found.assert_true()
    assert "Unit overruled: 'V " in found.described


def test_radians_that_wrap_at_180_are_degrees_unless_the_user_says_not(tmp_path):
    content = text(header="Time,V ang [rad]", row=lambda n: (350 + n) % 360 - 180)
    assert read(tmp_path, content).values[0, 0] == pytest.approx(np.radians(170))
    assert np.sin(read(tmp_path, content, angle_unit="rad").values[0, 0]) == pytest.approx(np.sin(170))


def test_radians_that_are_merely_large_need_the_option(tmp_path):
    content = text(header="Time,V ang [rad]", row=lambda n: 140 + n)
    with pytest.raises(PdcFilterError, match=r"'V ang \[rad\]' says radians but reaches 179; give --angle-unit"):
        read(tmp_path, content)
    assert read(tmp_path, content, angle_unit="deg").values[0, 0] == pytest.approx(np.radians(140))


@pytest.mark.parametrize("name", ["Signal 2", "Other bus angle"])
def test_a_magnitude_with_no_angle_beside_a_column_like_one_needs_the_option(tmp_path, name):
    content = text(header=f"Time,North magnitude,{name},f")
    with pytest.raises(PdcFilterError, match=f"'North magnitude' has no angle, and '{name}'.*--column '#3=angle'"):
        read(tmp_path, content)
    paired = read(tmp_path, content, roles=(("#2", "magnitude"), ("#3", "angle")))
    assert paired.catalog.channels.partner.tolist() == [1, 0, -1]
    assert read(tmp_path, content, roles=(("#2", "magnitude"),)).catalog.channels.partner[0] == -1


def test_a_magnitude_that_wraps_needs_the_option(tmp_path):
    with pytest.raises(PdcFilterError, match="wraps as an angle does; give --column '#2=angle'"):
        read(tmp_path, text(header="Time,V mag,V ang", row=lambda n: f"{(350 + n) % 360 - 180},{degrees(n)}"))


def test_the_description_gives_the_whole_reading(tmp_path):
    header = "Time,North V mag [kV],North V ang,North f,North STAT,Power"
    found = read(tmp_path, text(header=header, row=lambda n: f"{volts(n) / 1e3},{degrees(n)},60.01,0,5"))
    assert found.table.describe() == [
        "Format: text in utf-8, separated by commas; 1 row above the data",
        "Time: 'Time': clock times, taken as UTC",
        "Rate: 30 rows a second",
        "PMUs: 1: 'North'",
        "Channels: 1 x voltage phasor, 1 x frequency",
        "Status: 'North STAT': STAT in decimal; bits 15-14 flag a row",
        "Units: magnitudes in kV; angles in degrees; frequency in Hz; nominal 60 Hz",
        "Left alone, never estimated (see --column): 'Power'",
        "Data: 40 rows, in time order",
    ]
