"""Integer or float, polar or rectangular: the values stay, and one that cannot is flagged."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import Format
from c37118.framing import seal
from tests.support.converting import converted, converting, read, received, remarks, with_extras, with_phasors
from tests.support.rig import INVALID, MODIFIED, Device, Rig, source
from tests.support.tshark import dissect

FORMS = st.integers(0, 15).map(Format)
FORMATS = st.sampled_from([None, "float", "integer"])
COORDINATES = st.sampled_from([None, "polar", "rectangular"])
SEEDS = st.integers(0, 2**32 - 1)
FLOATS, INTEGER_POLAR = 14, Format.POLAR
V0, I0, FREQ, DFREQ = 0, 1, 8, 10  # of the first block of two, in a sample vector


def any_values(rng):
    """For two blocks of a voltage and a current, within every form's range."""
    magnitudes = rng.uniform([5e3, 0, 5e3, 0], [320e3, 1600, 320e3, 1600])
    return np.r_[magnitudes, rng.uniform(-np.pi, np.pi, 4), rng.uniform(30, 90, 2), rng.uniform(-300, 300, 2)]


def one_frame(device, changes=(), stat=0, analogs=None, **fields):
    """Tick 0 with some values changed, as it leaves; and the rig."""
    rig, values = converting(device, **fields), device.truth(0)
    for column, value in dict(changes).items():
        values[column] = value
    rig.receive(device.data(0, stat, values=values, analogs=None if analogs is None else np.array(analogs, float)), 0)
    return received(rig)[0], rig


@given(FORMS, FORMATS, COORDINATES, SEEDS)
def test_any_form_becomes_any_other_within_half_a_count(own, format, coordinates, seed):
    device, rng = with_extras(form=own), np.random.default_rng(seed)
    rig = converting(device, format=format, coordinates=coordinates)
    for tick in range(4):
        extras = {"analogs": rng.integers(-32767, 32768, 4).astype(float), "digitals": rng.integers(0, 65536, 2)}
        rig.receive(device.data(tick, rng.integers(0, 0x4000, 2), values=any_values(rng), **extras), tick / 30)

    (config,) = (frame.config for frame in rig.configs())
    form = config.pmus[0].format
    assert form & FLOATS == {None: own & FLOATS, "float": FLOATS, "integer": 0}[format]
    assert form & 1 == {None: own & 1, "polar": 1, "rectangular": 0}[coordinates]
    counts = np.array([p.scale for pmu in config.pmus for p in pmu.phasors]) * (Format.FLOAT_PHASORS not in form)
    for got, sent in zip(received(rig).values(), received(rig, "plain").values(), strict=True):
        relative = 5.1e-5 if form & 3 == INTEGER_POLAR else 3e-7
        assert (abs(got.phasors - sent.phasors) <= 0.708 * counts + relative * abs(sent.phasors)).all()
        assert got.frequencies == pytest.approx(sent.frequencies, abs=0.00051)
        assert got.rocofs == pytest.approx(sent.rocofs, abs=0.0051)
        assert (got.stat, got.analogs, got.digitals) == (sent.stat, sent.analogs, sent.digitals)
    assert [raw[4:14] for raw in rig.sent()] == [raw[4:14] for raw in rig.sent("plain")]


@given(st.booleans(), COORDINATES, SEEDS)
def test_integers_come_back_from_floats_bit_for_bit(is_polar, through, seed):
    device, rng = with_extras(form=Format(is_polar)), np.random.default_rng(seed)
    there = converting(device, format="float", coordinates=through)
    for tick in range(4):
        there.receive(device.data(tick, values=any_values(rng), analogs=rng.uniform(-3e4, 3e4, 4)), tick / 30)

    most = 65535 if is_polar else 32767
    scales = ("voltages", 10 * most), ("currents", 0.05 * most)
    back = Rig(outputs=[converted(format="integer", coordinates=["rectangular", "polar"][is_polar], full_scale=scales)])
    back.engine.link_up("a", 0)
    back.engine.configure("a", there.configs()[0], 0)
    back.deliver((tick / 30, "a", raw) for tick, raw in enumerate(there.sent()))
    assert back.sent() == there.sent("plain")


@pytest.mark.parametrize(("own", "format", "coordinates"), [(15, "float", "polar"), (0, "integer", "rectangular")])
def test_asking_for_a_sources_own_form_changes_no_byte(own, format, coordinates):
    device = with_extras(form=Format(own))
    rig = converting(device, format=format, coordinates=coordinates, channels=("*",))
    frames = rig.play(device, range(5))
    assert (rig.configs(), rig.sent()) == ([device.frame], frames)


def test_what_keeps_its_form_keeps_its_bytes():
    device = with_extras(("V",))
    rig = converting(device, coordinates="rectangular")
    raw = device.data(0, deviation=np.array([True]), analogs=np.array([np.nan, -0.0]), digitals=0xBEEF)
    rig.receive(raw, 0)
    assert rig.sent()[0][24:-2] == raw[24:-2]
    assert rig.sent()[0][16:24] != raw[16:24]


@given(
    st.sampled_from([(V0, 0, 800_020), (I0, 0, 20_001), (FREQ, 60, 32.768), (DFREQ, 0, 327.68)]),
    st.floats(0, 30),
    st.booleans(),
    COORDINATES,
)
def test_a_value_that_does_not_fit_is_absent_and_flags_only_its_block(limit, decades, is_negative, coordinates):
    column, centre, reach = limit
    sign = -1 if is_negative and column != FREQ else 1
    beyond = {column: centre + sign * reach * 10**decades}
    got, rig = one_frame(Device(), beyond, 0x0800, format="integer", coordinates=coordinates)
    assert got.stat == [INVALID | 0x0800, 0x0800]
    absent = np.isnan(np.r_[got.phasors, got.phasors, got.frequencies, got.rocofs])
    assert np.flatnonzero(absent).tolist() == ([column] if column >= FREQ else [column, column + 4])
    assert len(remarks(rig, "PMU 700 (IDCODE 700) does not fit")) == 1


@pytest.mark.parametrize("coordinates", ["polar", "rectangular"])
@pytest.mark.parametrize("angle", [0, np.pi / 4, -np.pi / 2, np.pi, -np.pi, 6.0])
def test_the_full_scale_fits_at_every_angle(coordinates, angle):
    at_the_limits = {V0: 345e3, V0 + 4: angle, FREQ: 60 - 32.767, DFREQ: -327.67}
    got, _ = one_frame(Device(), at_the_limits, format="integer", coordinates=coordinates, full_scale=(("V0", 345e3),))
    assert got.stat == [0, 0]
    assert got.phasors[0] == pytest.approx(345e3 * np.exp(1j * angle), rel=1e-4)


def test_the_largest_unsigned_magnitude_fits_signed_parts():
    got, _ = one_frame(Device(form=INTEGER_POLAR), {V0: 655_350, V0 + 4: 0}, coordinates="rectangular")
    assert (got.stat, got.phasors[0]) == ([0, 0], pytest.approx(655_350, rel=1e-4))


def test_an_estimate_that_does_not_fit_says_do_not_use_and_not_pmu_error():
    device = Device()
    rig = converting(device, format="integer", full_scale=(("700:V0", 1000),), estimate_code=1)
    rig.play(device, [0, 1, 3])
    assert received(rig)[2].stat == [INVALID | MODIFIED, 0x4000 | MODIFIED]


def test_the_operator_hears_of_an_overflow_once_a_minute():
    device = Device(rate=1)
    rig = converting(device, format="integer", full_scale=(("currents", 1),))
    rig.play(device, range(100))
    assert len(remarks(rig, "does not fit")) == 2


@given(FORMS, FORMATS, COORDINATES, st.sampled_from([V0, I0 + 4, FREQ, DFREQ]), st.sampled_from([0, INVALID]))
def test_an_absent_value_stays_absent(own, format, coordinates, column, stat):
    got, rig = one_frame(Device(form=own), {column: np.nan}, stat, format=format, coordinates=coordinates)
    sent = received(rig, "plain")[0]
    assert got.stat == [stat, stat]
    assert np.isnan(np.concatenate(got[1:4])).tolist() == np.isnan(np.concatenate(sent[1:4])).tolist()
    assert np.isnan(np.concatenate(got[1:4])).sum() == 1


@pytest.mark.parametrize(("own", "format"), [(0, "float"), (1, "float"), (15, "integer")])
def test_a_lost_block_is_absent_in_every_field(own, format):
    a, b = Device(("V",)), with_extras(("VI",), idcode=8, form=Format(own))
    rig = Rig([source("a"), source("b")], [converted(sources="ab", format=format, wait_ms=0)])
    rig.connect(a).connect(b, "b").play(a, range(3))
    got = received(rig)[1]
    assert got.stat == [0, INVALID]
    assert np.isnan([*got.phasors[1:], got.frequencies[1], got.rocofs[1]]).all()
    assert np.isnan(got.analogs).all() if format == "float" else got.analogs == [-0x8000] * 2
    assert not remarks(rig, "does not fit")


@pytest.mark.parametrize("value", [32767.6, -32768, np.nan, 1e30])
def test_an_analog_that_no_integer_holds_flags_its_block(value):
    got, _ = one_frame(with_extras(), analogs=[value, 1.4, -32767, 2.6], format="integer")
    assert (got.stat, got.analogs) == ([INVALID, 0], [-0x8000, 1, -32767, 3])


def test_an_analogs_unit_gives_back_its_value():
    values = [812.4, 1.0125, -3.0, 0.9]
    got, rig = one_frame(with_extras(), analogs=values, format="integer", full_scale=(("TAP [pu]", 2),))
    units = [analog.scale * 1e-5 for pmu in rig.configs()[0].config.pmus for analog in pmu.analogs]
    assert np.multiply(got.analogs, units) == pytest.approx([812, 1.0125, -3, 0.9], abs=4e-5)
    assert remarks(rig, "MW of PMU 700, are rounded to whole numbers")


def test_the_least_integer_analog_of_a_usable_block_is_a_value():
    device = with_extras(("V",), form=Format(0))
    rig = converting(device, format="float")
    rig.receive(device.data(0, analogs=np.array([np.nan, 5])), 0)
    assert received(rig)[0].analogs == [-32768, 5]


def test_a_low_voltage_is_flagged_and_not_rounded_away():
    got, rig = one_frame(Device(), {V0: 120}, format="integer")
    assert got.stat == [INVALID, 0]
    assert remarks(rig, "voltages of PMU 700 (IDCODE 700) are too small")
    got, _ = one_frame(Device(), {V0: 120}, format="integer", full_scale=(("voltages", 200e3), ("700:V*", 150)))
    assert (got.stat, abs(got.phasors[0])) == ([0, 0], pytest.approx(120, rel=2e-5))


def test_a_dead_line_and_a_collapse_of_voltage_are_data():
    device = Device()
    rig = converting(device, format="integer")
    for tick, volts in enumerate([0, 130e3, 500]):
        rig.receive(device.data(tick, values=np.r_[volts, device.truth(tick)[1:]]), tick / 30)
    assert [got.stat for got in received(rig).values()] == [[0, 0]] * 3


def test_a_float_freq_is_read_as_its_pmu_means_it():
    device = Device()
    rig = converting(device, format="integer")
    for tick, frequencies in enumerate([(60.02, 60.02), (0, 60)]):  # then no signal, and no deviation
        values = device.truth(tick)
        values[FREQ : FREQ + 2] = frequencies
        rig.receive(device.data(tick, values=values, deviation=np.array([False, True])), tick / 30)
    first, second = received(rig).values()
    assert first.frequencies == pytest.approx([60.02, 60.02])
    assert (second.stat, second.frequencies[1]) == ([INVALID, 0], 60)


def test_angles_in_degrees_are_not_taken_for_radians():
    got, rig = one_frame(Device(), {V0 + 4: 120.0}, coordinates="rectangular")
    assert (got.stat, np.isnan(got.phasors).tolist()) == ([INVALID, 0], [True, True, False, False])
    assert remarks(rig, "so its blocks are flagged; set the device to radians")


def test_a_negative_magnitude_points_the_other_way():
    got, _ = one_frame(Device(), {I0: -400, I0 + 4: 0.5}, format="integer")
    assert got.phasors[1] == pytest.approx(-400 * np.exp(0.5j), rel=1e-3)


def test_litter_in_a_floats_unit_is_not_its_scale():
    got, _ = one_frame(with_phasors(Device(), scale=1e-5), format="integer")
    assert (got.stat, abs(got.phasors[0])) == ([0, 0], pytest.approx(130e3, rel=1e-3))


@given(FORMS, FORMATS, COORDINATES, st.booleans(), st.booleans(), SEEDS)
def test_any_bytes_give_a_well_formed_frame_that_unflags_nothing(own, format, coordinates, bounds, filters, seed):
    device, rng = with_extras(form=own, rate=2), np.random.default_rng(seed)
    lower = {"rate": 1, "anti_alias": True} if filters else {}
    rig = converting(device, {"max_gap_s": 0}, format=format, coordinates=coordinates, bounds=bounds, **lower)
    for tick in range(24):
        frame = bytearray(device.data(tick))
        frame[14:-2] = rng.bytes(len(frame) - 16)
        device.layout.write_stat(frame, rng.integers(0, 0x10000 if tick > 21 else 0x4000, 2))
        rig.receive(seal(frame), tick / 2)
    rig.engine.flush(rig.now)
    with np.errstate(all="ignore"):
        got, sent = received(rig), received(rig, "plain")
    assert len(got) == (12 if filters else 24)
    for tick, frame in enumerate(got.values()):
        before = np.array(sent[tick * (1 + filters)].stat)
        assert (np.array(frame.stat)[before >= 0x4000] >= 0x4000).all()


def test_tshark_reads_the_same_values_in_every_form():
    cases = list(product([Format(0), Format(15)], ["float", "integer"], ["polar", "rectangular"]))
    frames, expected = [], []
    for idcode, (own, format, coordinates) in enumerate(cases, 1):
        device = with_extras(form=own, idcode=idcode)
        _, rig = one_frame(device, analogs=[1, -2, 300, 4], format=format, coordinates=coordinates)
        frames += [rig.configs()[0].encode(), *rig.sent()]
        expected.append(read(device.config, rig.sent("plain")[0]))
    dissected = dissect(frames)
    for (_, format, coordinates), config, data, sent in zip(
        cases, dissected[::2], dissected[1::2], expected, strict=True
    ):
        assert (config.crc_is_good, data.crc_is_good) == (True, True)
        assert config.numbers("conf.phasor_format") == config.numbers("conf.analog_format") == [format == "float"] * 2
        assert config.numbers("conf.phasor_notation") == [coordinates == "polar"] * 2
        phasors = [magnitude * np.exp(1j * np.radians(degrees)) for magnitude, degrees in data.phasors]
        assert phasors == pytest.approx(sent.phasors, rel=1.2e-3)
        hertz = data.numbers("actual_frequency_value")
        hertz += [60 + mhz / 1000 for mhz in data.numbers("frequency_deviation_from_nominal")]
        assert hertz == pytest.approx(sent.frequencies, abs=6e-4)
        assert data.numbers("data.status") == data.numbers("data.data_modified") == [0, 0]


def test_a_frame_too_large_once_converted_is_explained_and_spares_other_outputs():
    device = Device(["V" * 60] * 140, form=Format(0))
    rig = converting(device, format="float")
    frames = rig.play(device, range(2))
    assert (rig.events["out"], rig.sent("plain")) == ([], frames)
    assert "choose fewer PMUs or channels" in rig.engine.status(rig.now).outputs["out"].problem

    rig.replan(outputs=(converted(format="float", channels=("V1",)), rig.plan.outputs[1]))
    rig.play(device, [2])
    assert (list(received(rig)), rig.engine.status(rig.now).outputs["out"].problem) == ([2], None)


def test_a_cfg2_that_bounds_make_too_large_is_warned_of():
    device = Device(["VI"] * 900)
    assert remarks(converting(device, bounds=True), "too large for a CFG-2")
    assert not remarks(converting(device, format="integer"), "too large for a CFG-2")


def test_a_stream_with_no_rate_is_converted_all_the_same():
    device = Device()
    rig = Rig(outputs=[converted(format="integer")])
    rig.engine.link_up("a", 0)
    rig.engine.configure("a", replace(device.frame, config=replace(device.config, data_rate=0)), 0)
    rig.receive(device.data(0), 0)
    assert abs(read(rig.configs()[0].config, rig.sent()[0]).phasors[0]) == pytest.approx(130e3, rel=1e-3)
