"""Roles, units, PMUs, statuses and terminals."""

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Kind
from tests.support.table_forms import BY_TIME, by_terminal, rectangular, with_status
from tests.support.tables import FIRST_SLOT, FRAMES, HEADER, degrees, iso, numbers, read, text, truth, volts

VOLTAGES = [
    "Vm,Va,f",
    "V1M,V1A,FREQ",
    "VAM,VAA,Freq",
    "voltagemag,voltageang,frequency",
    "Vmag1,Vang1,Freq1",
    "V1LPM:Magnitude,V1LPM:Angle,Frequency",
    "NORTH-PM1:ABBV,NORTH-PA1:ABBVH,NORTH:ABBF",
    "[7] N:V1 MAG,[8] N:V1 ANG,[9] N:FREQ",
    "V2,theta2,f",
    "Tension (V),Phase (°),Fréquence",
    "GRID_NORTH:BUS1.VPHM,GRID_NORTH:BUS1.VPHA,GRID_NORTH:FREQ",
    "v_bus1_m,v_bus1_a,f",
    "L1MAG,L1ANG,FREQ_L1_1S",
    "Va (V),Va (deg),f (Hz)",
    "|V|,V phase,Hz",
    "Spannung Betrag,Spannung Winkel,Frequenz",
    "VA_mod_(V),VA_ang_(graus),Frequência",
    "Power Plant Phase A Voltage Magnitude,Power Plant Phase A Voltage Angle,Power Plant Frequency",
    "Voltage Magnitude (A),Voltage Angle (A),Frequency",
    "Bus 7,Bus 7 angle,Bus 7 frequency",
]
CURRENTS = [
    "Im,Ia,f",
    "IAWPM:Magnitude,IAWPM:Angle,Frequency",
    "C1-Mag [Arms],C1-Ang [Deg],f",
    "N-PM2:SELI,N-PA2:SELIH,N-FQ",
]


@pytest.mark.parametrize("names", VOLTAGES + CURRENTS)
def test_names_give_roles_and_partners(tmp_path, names):
    found = read(tmp_path, text(header=f"Time,{names}"))
    found.assert_true()
    current = names in CURRENTS
    assert found.catalog.channels.kind.tolist() == [Kind.V_MAG + current, Kind.V_ANGLE + current, Kind.FREQ]
    assert found.catalog.channels.partner.tolist() == [1, 0, -1]


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("V mag [kV],V ang,f", lambda n: f"{volts(n) / 1000},{degrees(n)},60.01"),
        ("V_mag_kV,V_ang_rad,f", lambda n: f"{volts(n) / 1000},{np.radians(degrees(n))},60.01"),
        ("V mag,V ang,f", lambda n: f"{volts(n)},{np.radians(degrees(n))},60.01"),
        ("V mag,V ang,f", lambda n: f"{volts(n)},{degrees(n) + 720},60.01"),
        ("V mag,V ang,f", lambda n: f"{volts(n)},{degrees(n)},0.01"),
        ("V mag,V ang,f", lambda n: f"{volts(n)},{degrees(n)},10"),
        ("V mag,V ang,f", lambda n: f"{volts(n)},{degrees(n)},60010"),
        ("V mag,V ang,Freq deviation (mHz)", lambda n: f"{volts(n)},{degrees(n)},10.0"),
        ("V mag,V ang,f (pu)", lambda n: f"{volts(n)},{degrees(n)},{60.01 / 60}"),
        ("Real Voltage,Imag. Voltage,f", rectangular),
        ("VA_re,VA_im,f", rectangular),
        ("Vr,Vi,f", rectangular),
    ],
)
def test_units_are_converted(tmp_path, names, row):
    read(tmp_path, text(header=f"Time,{names}", row=row)).assert_true()


def test_small_angles_with_no_evidence_need_the_option(tmp_path):
    content = text(header="Time,V angle", row=lambda frame: 0.5 + frame / 100)
    with pytest.raises(PdcFilterError, match="--angle-unit"):
        read(tmp_path, content)
    assert read(tmp_path, content, angle_unit="deg").values[0, 0] == pytest.approx(np.radians(0.5))


@pytest.mark.parametrize(
    "angles", [lambda n: [(3 + n / 100 + np.pi) % (2 * np.pi) - np.pi] * 3, lambda n: [0.3, 0.3 - 2.09, 0.3 + 2.1]]
)
def test_a_wrap_or_three_phases_show_radians(tmp_path, angles):
    found = read(tmp_path, text(header="Time,VA ang,VB ang,VC ang", row=lambda n: ",".join(map(str, angles(n)))))
    np.testing.assert_allclose(found.values, [angles(frame) for frame in FRAMES])
    assert found.catalog.channels.partner.tolist() == [-1] * 3


def test_unnamed_columns_that_fill_a_circle_are_angles(tmp_path):
    angles = (np.linspace(-170, 175, 12) + FRAMES[:, None] + 180) % 360 - 180
    found = read(tmp_path, text(header="Time" + ",x" * 12, row=lambda n: ",".join(map(str, angles[n]))))
    np.testing.assert_allclose(found.values, np.radians(angles))
    assert found.catalog.channels.pmu_count == len(set(found.catalog.channel_names)) == 12


@pytest.mark.parametrize("header", ["Time,PPA:1,PPA:2,PPA:3", "0,1,2,3", ""])
def test_names_that_say_nothing_need_roles(tmp_path, header):
    with pytest.raises(PdcFilterError, match="--column '#2=voltage-magnitude'"):
        read(tmp_path, text(header=header))
    found = read(tmp_path, text(header=header), roles=(("*", "magnitude"), ("#3", "angle"), ("#4", "frequency")))
    found.assert_true()
    assert found.catalog.channels.partner.tolist() == [1, 0, -1]


def test_other_columns_are_not_channels(tmp_path):
    others = "Real Power,Apparent [VA],Power factor angle,Voltage alarm,Breaker status,Time quality,Note,P"
    found = read(
        tmp_path, text(header=f"{HEADER},{others}", row=lambda n: f"{numbers(n)},5e6,6e6,12.5,0,{n % 2},15,ok,3")
    )
    found.assert_true()
    assert [extra.name for extra in found.catalog.extras[:2]] == ["Real Power", "Apparent [VA]"]
    assert found.extras[1].tolist() == [5e6, 6e6, 12.5, 0, 1, 15, 3]
    assert "never estimated (see --column): 'Real Power'" in found.described


@pytest.mark.parametrize(
    "names",
    [
        "PMU A V mag,PMU A V ang,PMU A Freq,PMU A STAT,PMU B V mag,PMU B V ang,PMU B Freq,PMU B STAT",
        "V mag,V ang,Freq,Status,V mag,V ang,Freq,Status",
        "Vmag1,Vang1,Freq1,Stat1,Vmag2,Vang2,Freq2,Stat2",
        "North,,,,South,,,\nTime,Vm,Va,f,Status,Vm,Va,f,Status",
    ],
)
def test_each_pmu_has_its_own_columns_and_status(tmp_path, names):
    header = ("," if "\n" in names else "Time,") + names
    found = read(tmp_path, text(header=header, row=lambda n: f"{numbers(n)},0,{numbers(n)},{49152 * (n == 5)}"))
    assert found.catalog.channels.pmu.tolist() == [0, 0, 0, 1, 1, 1]
    assert found.catalog.channels.partner.tolist() == [1, 0, -1, 4, 3, -1]
    assert np.argwhere(np.isnan(found.values)).tolist() == [[5, 3], [5, 4], [5, 5]]
    assert found.stat[5].tolist() == [0, 0xC000]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("STAT", 8688, 32768),
        ("STAT", "0.0", "16384.0"),
        ("Status", 0, -32768),
        ("Status", 0, '"557,056"'),
        ("Status", "0x0000", "0x8000"),
        ("Status", "0000", "8000"),
        ("Status", "21F0", "A1F0"),
        ("Status", "00 00", "80 00"),
        ("Status", "Good", "Bad"),
        ("Quality", "OK", "Not valid"),
        ("Quality", 192, 24),
        ("DataValid", "True", "False"),
        ("Valid", 1, 0),
        ("Missing", "", "*"),
    ],
)
def test_a_status_hides_its_row(tmp_path, name, good, bad):
    found = read(tmp_path, with_status(name, good, bad))
    assert np.isnan(found.values).tolist() == [[frame == 5] * 3 for frame in FRAMES]
    assert np.flatnonzero(found.stat & 0xC000).tolist() == [5]


@pytest.mark.parametrize(
    ("good", "bad", "option", "settled"),
    [(0, 8000, "--status-base", {"status_base": "hex"}), (1, 0, "'#5=valid'", {"roles": (("Status", "valid"),)})],
)
def test_a_doubtful_status_needs_the_option(tmp_path, good, bad, option, settled):
    with pytest.raises(PdcFilterError, match=option):
        read(tmp_path, with_status("Status", good, bad))
    assert np.isnan(read(tmp_path, with_status("Status", good, bad), **settled).values).sum() == 3


@pytest.mark.parametrize("order", [BY_TIME, sorted(BY_TIME, key=lambda pair: pair[1])])
@pytest.mark.parametrize(("name", "terminals"), [("TermID", ("7", "9")), ("Where", ("North", "South"))])
def test_one_row_per_terminal_is_pivoted(tmp_path, order, name, terminals):
    found = read(tmp_path, by_terminal(name, order, terminals))
    expected = np.c_[truth(), truth(FRAMES + 100)]
    expected[5, 3:] = np.nan
    np.testing.assert_allclose(found.values, expected)
    assert found.catalog.pmu_names == list(terminals)
    assert found.stat[5].tolist() == [0, 0x8000]


def test_a_terminal_that_starts_after_the_first_rows_is_found(tmp_path):
    order = [(frame, 0) for frame in range(4100)] + [(frame, 1) for frame in range(10)]
    assert read(tmp_path, by_terminal("PMU", order), angle_unit="deg").catalog.pmu_names == ["7", "9"]


def test_terminals_in_a_column_of_unknown_name_need_the_option(tmp_path):
    with pytest.raises(PdcFilterError, match="--terminal-column"):
        read(tmp_path, by_terminal("K", BY_TIME))
    assert read(tmp_path, by_terminal("K", BY_TIME), terminal_column="K").catalog.pmu_names == ["7", "9"]


def test_one_row_per_signal_is_pivoted(tmp_path):
    tags = ("NORTH.V1.MAG", "NORTH.V1.ANG", "NORTH.FREQ", "NORTH.STAT")
    rows = [
        f"{tag},{iso(n)},{value},{'Bad' if (n, tag) == (3, tags[2]) else 'Good'}\n"
        for n in FRAMES
        for tag, value in zip(tags, [*numbers(n).split(","), 32768 * (n == 6)], strict=True)
    ]
    found = read(tmp_path, "Tag,Timestamp,Value,Status\n" + "".join(rows))
    expected = truth()
    expected[3, 2] = expected[6] = np.nan
    np.testing.assert_allclose(found.values, expected)
    assert found.catalog.pmu_names == ["NORTH"]
    assert found.slots[0] == FIRST_SLOT
