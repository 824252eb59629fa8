"""What channels mean, which PMU a STAT word flags, and units that the values contradict."""

import numpy as np
import pytest

from pdc_filter.archive.formats.comtrade.schema import STAT_NAMES
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Kind, wrap
from tests.support.comtrade_files import load, opened, read, write_record
from tests.support.recordings import succeed

ROWS = 120
SECONDS = np.arange(ROWS) / 30
VOLTS, HERTZ = 132e3 + 50 * np.sin(SECONDS), np.full(ROWS, 60.05)
FLAGGED = list(range(40, 45))


def turning(first_deg):
    """Degrees, at 60.05 Hz and not wrapped."""
    return first_deg + 360 * 0.05 * SECONDS


def write(folder, analogs, words=(), limits="-1e38,1e38"):
    """`analogs` are "name,phase,component,unit" with values. Each of `words` names a STAT; the first flags."""
    statuses = [f"{word.format(name)},S{bit:X},,0" for word in words for bit, name in enumerate(STAT_NAMES)]
    lines = ["Historian,Export,2013", f"{len(analogs) + len(statuses)},{len(analogs)}A,{len(statuses)}D"]
    lines += [f"{n},{analog},1,0,0,{limits},1,1,P" for n, analog in enumerate(analogs, start=1)]
    lines += [f"{n},{status}" for n, status in enumerate(statuses, start=1)]
    lines += ["60", "1", f"30,{ROWS}", *["14/03/2024,10:00:00.000000"] * 2, "ASCII", "1", "0h00,x", "0,0", ""]
    bits = np.zeros((ROWS, len(statuses)))
    bits[FLAGGED, 15:16] = 1
    rows = np.c_[np.arange(ROWS), np.rint(SECONDS * 1e6), np.array([*analogs.values()]).T, bits]
    data = "".join(",".join(f"{cell:.10g}" for cell in row) + "\r\n" for row in rows)
    return write_record(folder / "a.cfg", "\r\n".join(lines), data.encode())


OLD_TAGS = "ORG_{}:ABBF ORG_{}-PM1:ABBV ORG_{}-PM2:ABBI ORG_{}-PA2:ABBIH ORG_{}-PA1:ABBVH ORG_{}:ABBDF"
NEW_TAGS = "ORG_{}:FREQ ORG_{}:B_V1_230.MAG ORG_{}:L_I1_230.MAG ORG_{}:L_I1_230.ANG ORG_{}:B_V1_230.ANG ORG_{}:DFDT"
SCHEMA = "F,{},Hz Pm,{},Volts Pm,{},Amps Pa,{},Degrees Pa,{},Degrees dF,{},"


@pytest.mark.parametrize("tags", [OLD_TAGS, NEW_TAGS], ids=["old", "new"])
@pytest.mark.parametrize("fields", [SCHEMA, SCHEMA.replace("{}", ""), ",, " * 6], ids=["full", "no component", "bare"])
@pytest.mark.parametrize("word", ["@:{}", "ORG_@", "ORG_@:ABBS:{}", "ORG_@_ABBS_{}", "ORG_@_FLAG_{}", "@-SF:{}"])
def test_point_tags_give_pmus_phasors_and_status(tmp_path, tags, fields, word):
    signals = [HERTZ, VOLTS, VOLTS / 300, turning(10), turning(40), 0 * HERTZ]
    analogs = {
        f"{tag},{rest}".replace("{}", device): values
        for device in ("BAY", "BAY_2")
        for tag, rest, values in zip(tags.split(), fields.split(), signals, strict=True)
    }
    catalog, chunk = read(write(tmp_path, analogs, [word.replace("@", device) for device in ("BAY_2", "BAY")]))
    assert list(catalog.pmu_names) == ["ORG_BAY", "ORG_BAY_2"]
    kinds = [Kind.FREQ, Kind.V_MAG, Kind.I_MAG, Kind.I_ANGLE, Kind.V_ANGLE, Kind.DFREQ]
    assert catalog.channels.kind.tolist() == 2 * kinds
    assert catalog.channels.partner.tolist() == [-1, 4, 3, 2, 1, -1, -1, 10, 9, 8, 7, -1]
    assert np.argwhere(chunk.stat).tolist() == [[row, 1] for row in FLAGGED]
    np.testing.assert_allclose(chunk.values[:, 4], np.radians(turning(40)))


def test_the_circuit_component_gives_the_pmu_where_it_names_a_stat_word(tmp_path):
    halves = {"m,{},V": VOLTS, "a,{},deg": turning(0)}
    analogs = {f"{n}7:{k},P{half.format(n)}": v for n in ("N", "S") for k, (half, v) in enumerate(halves.items())}
    catalog, chunk = read(write(tmp_path, analogs, ["S:{}", "N:{}"]))
    assert (list(catalog.pmu_names), catalog.channels.partner.tolist()) == (["N", "S"], [1, 0, 3, 2])
    assert np.argwhere(chunk.stat).tolist() == [[row, 1] for row in FLAGGED]


def test_a_stat_word_that_names_no_pmu_flags_none_and_says_so(tmp_path):
    path = write(tmp_path, {"N:f,F,,Hz": HERTZ, "S:f,F,,Hz": HERTZ}, ["East:{}", "West:{}"])
    assert not read(path)[1].stat.any()
    assert "'East', 'West' name none of its PMUs" in opened(path).warnings[0]


@pytest.mark.parametrize(
    ("names", "partners"),
    [
        ("VA mag,kV;VB mag,kV;Angle 1,deg;Angle 2,deg", [2, 3, 0, 1]),
        ("VA angle,deg;VA,kV;VB mag,kV;VB ang,deg", [1, 0, 3, 2]),
        ("V1:Magnitude,V;V1:Angle,deg;I1:Magnitude,A;I1:Angle,deg", [1, 0, 3, 2]),
        ("VA mag,Vpk;VA ang,deg", [1, 0]),
    ],
)
def test_halves_find_each_other(tmp_path, names, partners):
    analogs = {name.replace(",", ",,,"): turning(9) if "deg" in name else VOLTS / 1e3 for name in names.split(";")}
    catalog, _ = read(write(tmp_path, analogs))
    assert (catalog.channels.partner.tolist(), len(catalog.pmu_names)) == (partners, 1)


def test_halves_that_cannot_be_matched_stop_until_the_user_says(tmp_path):
    path = write(tmp_path, {"Battery,,,V": VOLTS / 1e3, "Bus,,,V": VOLTS, "Theta,,,deg": turning(9)})
    with pytest.raises(PdcFilterError, match=r"'Bus' has no angle.*--column"):
        read(path)
    assert read(path, roles=(("Battery", "other"),))[0].channels.partner.tolist() == [1, 0]
    assert opened(path, roles=(("#1", "other"),)).describe()[-1].endswith("'Battery'")


WRAPPING = np.degrees(wrap(np.radians(turning(150))))


@pytest.mark.parametrize(
    ("label", "values", "frequency", "unit"),
    [
        ("Rads", WRAPPING, {}, "deg"),
        ("Rads", turning(330) % 360, {}, "deg"),
        ("Rads", turning(20), {"f,F,,Hz": HERTZ}, "deg"),
        ("deg", np.radians(WRAPPING), {}, "rad"),
        ("deg", np.radians(turning(20)), {"f,F,,Hz": HERTZ}, "rad"),
        ("deg", turning(0) / 30, {}, "deg"),
        ("rad", np.radians(turning(340)), {}, "rad"),
        ("rad", np.radians(turning(3400)), {"f,F,,Hz": HERTZ}, "rad"),
        ("", turning(20), {}, "deg"),
    ],
)
def test_the_values_show_the_unit_of_an_angle(tmp_path, label, values, frequency, unit):
    path = write(tmp_path, {"V,Pm,,V": VOLTS, f"V,Pa,,{label}": values, **frequency})
    np.testing.assert_allclose(read(path)[1].values[:, 1], wrap(np.radians(values) if unit == "deg" else values))
    assert ("Unit overruled" in str(opened(path).describe())) == (label.lower()[:3] not in ("", unit))


@pytest.mark.parametrize(("values", "limits"), [(turning(20), "-1e38,1e38"), (turning(2), "-3.14159,3.14159")])
def test_radians_that_look_like_degrees_stop_until_the_user_says(tmp_path, values, limits):
    path = write(tmp_path, {"V,Pm,,V": VOLTS, "Bus,Pa,,Rads": values}, limits=limits)
    with pytest.raises(PdcFilterError, match=r"'Bus' says radians.*--angle-unit"):
        read(path)
    np.testing.assert_allclose(read(path, angle_unit="deg")[1].values[:, 1], np.radians(values))
    np.testing.assert_allclose(read(path, angle_unit="rad")[1].values[:, 1], wrap(values), atol=1e-7)


def test_flagged_values_say_nothing_about_units_and_estimates_keep_the_file_s_own(tmp_path):
    angles = WRAPPING.copy()
    angles[FLAGGED] = 9999
    path = write(tmp_path, {"N:V,Pm,,V": VOLTS, "N:V,Pa,,Rads": angles}, ["N:{}"])
    succeed("impute", path, "-o", tmp_path / "b.cfg")
    np.testing.assert_allclose(load(tmp_path / "b.cfg")[1][:, 1], WRAPPING, atol=0.1)


@pytest.mark.parametrize(
    ("analog", "values", "expected"),
    [
        ("V,Pm,,kV", VOLTS, VOLTS),
        ("f,F,,Hz", 1000 * HERTZ, HERTZ),
        ("f,F,,pu", HERTZ / 60, HERTZ),
        ("f,F,,Hz", HERTZ - 60, HERTZ),
        ("f,F,,Hz", HERTZ - 10, HERTZ - 10),
        ("f,F,,Hz", HERTZ * (SECONDS > 3), HERTZ * (SECONDS > 3)),
    ],
)
def test_the_values_show_the_size_of_a_unit(tmp_path, analog, values, expected):
    np.testing.assert_allclose(read(write(tmp_path, {analog: values}))[1].values[:, 0], expected)


def test_a_frequency_that_no_grid_has_stops_until_the_user_says(tmp_path):
    path = write(tmp_path, {"V,Pm,,V": VOLTS, "Ripple,,,Hz": 5 * HERTZ})
    with pytest.raises(PdcFilterError, match=r"'Ripple' is about 300.*--column '#2=.*=other"):
        read(path)
    assert len(read(path, roles=(("#2", "other"),))[0].channels) == 1


def test_one_odd_frequency_among_sound_ones_is_only_shown(tmp_path):
    path = write(tmp_path, {"N:f,F,,Hz": HERTZ, "S:f,F,,Hz": 0 * HERTZ + 27.232})
    assert "'S:f' is about 27.23," in opened(path).describe()[-1]


def test_the_reading_is_described(tmp_path):
    analogs = {"N:V,Pm,,V": VOLTS, "N:V,Pa,,deg": WRAPPING, "S:f,F,,Hz": HERTZ, "S:P,,,MW": VOLTS}
    assert opened(write(tmp_path, analogs, ["N:{}"])).describe() == [
        "Format: COMTRADE 2013, ASCII; 120 samples",
        "Time: by the samples' timestamps, from 2024-03-14 10:00:00 in UTC, by its time code",
        "Rate: 30 samples a second",
        "PMUs: 2: 'N', 'S'",
        "Channels: 1 x voltage phasor, 1 x frequency",
        "Status: STAT bits 15-14 flag a PMU's sample; none for 'S'",
        "Units: magnitudes in V; angles in degrees; frequency in Hz; nominal 60 Hz",
        "Left alone, never estimated (see --column): 'S:P'",
    ]
