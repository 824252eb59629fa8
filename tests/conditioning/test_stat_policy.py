"""What leaves, for each kind of block that arrives."""

import numpy as np
import pytest

from c37118 import AnalogChannel, DigitalWord, Format, FrameType
from c37118.framing import build_frame, crc, time_of
from pdc_filter.conditioning.notices import Gap, Reason, Remark, Substitution
from pdc_filter.recovery.model import Model
from tests.support.rig import INVALID, MODIFIED, START, Device, Rig, output, source

EXTRAS = {"analogs": (AnalogChannel("MW"),), "digitals": (DigitalWord(),)}


def warmed(device, ticks=40, rig=None, **fields):
    rig = (rig or Rig()).connect(device)
    rig.play(device, range(ticks), **fields)
    return rig


def block(device, raw, k):
    return raw[device.layout.block_starts[k] : device.layout.block_starts[k + 1]]


@pytest.mark.parametrize("stat", [0, 0x0800, 0x21F0, 0x0200, 0x1000, 0x0400, 0x3FFF])
def test_a_usable_frame_leaves_at_once_as_it_came(stat):
    device, rig = Device(), Rig()
    frames = rig.connect(device).play(device, range(10), stat=stat)
    assert rig.sent() == frames
    assert list(rig.sent_at().values()) == [tick / 30 for tick in range(10)]
    assert rig.configs() == [device.frame]


@pytest.mark.parametrize("form", range(16))
def test_a_lost_frame_is_rebuilt_in_the_format_of_its_blocks(form):
    device = Device(form=Format(form), time_base=16_777_215)
    rig = warmed(device, stat=[0x2FFF, 0], time_quality=5)
    rig.play(device, [41])
    raw = rig.by_tick()[40]
    assert crc(raw) == 0
    assert raw[:14] == device.data(40, time_quality=5)[:14]
    assert rig.stat(40) == [0x27F0, MODIFIED]
    assert device.worst_tve(raw) < 0.05
    assert device.layout.decode(raw).values[-4:] == pytest.approx(device.truth(40)[-4:], abs=0.002)


@pytest.mark.parametrize("code", [0x4000, 0x8000, 0xC000])
def test_a_flagged_block_is_replaced_and_its_neighbour_untouched(code):
    device = Device(**EXTRAS)
    rig = warmed(device, analogs=np.array([412.5, 3.0]), digitals=[1, 7])
    (came,) = rig.play(device, [40], stat=[code | 0x0841, 0], analogs=np.array([5.0, 6.0]), digitals=[0, 2])
    left = rig.by_tick()[40]
    assert rig.stat(40) == [0x0A41, 0]
    assert device.worst_tve(left) < 0.05
    assert block(device, left, 1) == block(device, came, 1)
    assert (device.layout.analogs([left]).tolist(), device.layout.digitals([left]).tolist()) == ([[412.5, 6]], [[1, 2]])
    (repaired,) = rig.of(Substitution)[0].blocks()
    assert (repaired.pmu, repaired.reason, repaired.original) == (700, Reason.FLAGGED, block(device, came, 0))
    assert repaired.channels == ("V0", "I1", "FREQ", "DFREQ")


def test_a_chosen_code_passes_and_teaches_the_model_nothing():
    device = Device()
    rig = warmed(device, rig=Rig([source(pass_codes=frozenset({2}))]))
    test_mode = rig.play(device, range(40, 43), stat=[INVALID, 0])
    rig.play(device, [43], stat=[0x4000, 0])
    assert rig.sent()[40:43] == test_mode
    assert device.worst_tve(rig.by_tick()[43]) < 0.1


@pytest.mark.parametrize("form", [0, 1, 2, 3, 15])
def test_only_the_absent_phasor_is_replaced(form):
    device = Device(form=Format(form))
    rig = warmed(device)
    values = device.truth(40)
    values[[1, 5]] = np.nan
    (came,) = rig.play(device, [40], values=values)
    left = rig.by_tick()[40]
    size = 8 if form & 2 else 4
    changed = {k for k in range(len(came) - 2) if came[k] != left[k]}
    assert changed <= {14, *range(16 + size, 16 + 2 * size)}
    assert rig.stat(40) == [MODIFIED, 0]
    assert device.worst_tve(left) < 0.05


def test_the_measured_half_of_a_float_polar_phasor_is_kept():
    device = Device()
    rig = warmed(device)
    came = bytearray(device.data(40))
    came[16:20] = b"\x7f\x80\0\0"  # an infinite magnitude
    rig.receive(bytes(came), 40 / 30)
    left = rig.by_tick()[40]
    assert left[20:-2] == came[20:-2]
    assert device.worst_tve(left) < 0.05


def test_each_estimate_belongs_to_its_own_channel():
    device = Device(["VVVIII"] * 4)
    rig = warmed(device)
    for phasor in range(24):
        values = device.truth(40 + phasor)
        values[[phasor, 24 + phasor]] = np.nan
        rig.play(device, [40 + phasor], values=values)
    assert max(device.worst_tve(raw) for raw in rig.sent()[40:]) < 0.05


def test_filler_takes_the_last_stat_analogs_and_digitals():
    device = Device(**EXTRAS)
    rig = warmed(device, stat=0x0871, analogs=np.array([5.0, 6.0]), digitals=[1, 2])
    nothing = {"values": np.full(12, np.nan), "analogs": np.full(2, np.nan), "digitals": 0xFFFF}
    rig.play(device, [40], stat=[0xFFFF, INVALID], **nothing)
    rig.play(device, [42])
    assert rig.stat(40) == [0x0270, MODIFIED]
    assert rig.stat(41) == [0x0270, 0x0270]
    assert device.layout.analogs(rig.sent()[40:42]).tolist() == [[5, 6]] * 2
    assert device.layout.digitals(rig.sent()[40:42]).tolist() == [[1, 2]] * 2


def test_a_channel_never_measured_gets_its_marker_while_the_rest_are_filled():
    device, rig = Device(), Rig()
    rig.connect(device)
    frames = []
    for tick in range(40):
        values = device.truth(tick)
        values[[1, 5]] = np.nan
        frames += rig.play(device, [tick], values=values)
    rig.play(device, [40], stat=[INVALID, 0])
    rig.play(device, [42])
    assert rig.sent()[:40] == frames
    for tick in (40, 41):
        assert np.flatnonzero(np.isnan(device.layout.decode(rig.by_tick()[tick]).values)).tolist() == [1, 5]
        assert rig.stat(tick)[0] == MODIFIED


def test_past_the_longest_gap_a_flagged_block_passes_and_a_lost_one_is_absent():
    device = Device()
    rig = warmed(device, rig=Rig(max_gap_s=0.5))
    flagged = rig.play(device, range(40, 60), stat=[0x4000, 0])
    rig.play(device, [61], stat=[0x4000, 0])
    assert [rig.stat(tick)[0] for tick in (54, 55, 60)] == [MODIFIED, 0x4000, INVALID]
    assert rig.sent()[55:60] == flagged[15:]
    values = device.layout.decode(rig.by_tick()[60]).values
    assert np.isnan(values).tolist() == (device.layout.pmu_of == 0).tolist()
    tally = rig.tally()
    assert (tally.pmu_estimated.tolist(), tally.pmu_given_up.tolist()) == ([15, 1], [7, 0])


def test_a_float_deviation_is_estimated_as_a_deviation():
    device = Device()
    rig = warmed(device, deviation=np.array([True, False]))
    rig.play(device, [41], deviation=np.array([True, False]))
    samples = device.layout.decode(rig.by_tick()[40])
    assert samples.deviation.tolist() == [True, False]
    assert samples.values[8:10] == pytest.approx(60.02, abs=0.002)


def test_an_output_can_mark_estimates_with_an_error_code():
    device = Device()
    rig = warmed(device, rig=Rig(outputs=[output(estimate_code=1)]))
    rig.play(device, [41], stat=[0, INVALID])
    assert [rig.stat(40), rig.stat(41)] == [[0x4200, 0x4200], [0, 0x4200]]


def test_a_device_with_no_phasors_has_its_frequency_filled():
    device = Device([""])
    rig = warmed(device)
    rig.play(device, [41])
    assert device.layout.decode(rig.by_tick()[40]).values[0] == pytest.approx(60.02, abs=0.002)


def test_an_error_limit_ends_a_gap_early():
    def filled(max_tve):
        device = Device()
        rig = warmed(device, 300, Rig(outputs=[output(wait_ms=1000)], method="osvt", max_tve=max_tve))
        rig.advance(20)
        bounds = [b.bound_tve for notice in rig.of(Substitution) for b in notice.blocks()]
        return len(rig.sent()) - 300, bounds

    count, bounds = filled(None)
    limit = float(np.median(bounds))
    fewer, kept = filled(limit)
    assert 0 < fewer < count == 60
    assert max(kept) <= limit


def test_the_stream_flows_on_when_the_estimator_raises(monkeypatch):
    device = Device()
    rig = warmed(device)
    asked, real = [], Model.estimate
    monkeypatch.setattr(
        Model, "estimate", lambda self, *args: asked.append(self) or (1 / 0 if self is asked[0] else real(self, *args))
    )
    rig.play(device, [41])
    assert device.worst_tve(rig.by_tick()[40]) < 0.05
    assert rig.engine.status(rig.now).estimator_failures == 1
    assert "rotating hold" in rig.of(Remark)[0].message


def test_a_rebuilt_frame_has_the_last_time_quality():
    device = Device()
    rig = warmed(device, time_quality=0x17)
    rig.play(device, [41], time_quality=0)
    assert time_of(rig.by_tick()[40])[2] == 0x17


def test_a_value_that_the_device_never_sends_is_no_gap():
    device, rig = Device(), Rig()
    rig.connect(device)
    frames = [device.data(tick, values=np.r_[device.truth(tick)[:-2], np.nan, np.nan]) for tick in range(20)]
    rig.deliver((tick / 30, "a", raw) for tick, raw in enumerate(frames) if tick != 10)
    assert (rig.sent()[11:], rig.stat(10)) == (frames[11:], [MODIFIED] * 2)
    assert (rig.tally().given_up, [gap.slots for gap in rig.of(Gap)]) == (0, [1, 1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [14, 15])
@pytest.mark.parametrize("value", [0.0, 3e38])
def test_an_idle_or_absurd_block_spoils_no_other_estimate(value, form):
    device, rig = Device(form=Format(form)), Rig(method="osvt")
    rig.connect(device)
    for tick in range(160):
        values = np.where((device.layout.pmu_of == 0) & (tick > 100), value, device.truth(tick))
        rig.play(device, [tick] * (tick % 10 != 5), values=values)
    got = device.layout.decode(rig.by_tick()[155]).values
    assert np.isfinite(got).all()
    assert value or got[:2].tolist() == pytest.approx([0, 0], abs=1)
    assert got[[2, 3, 6, 7]] == pytest.approx(device.truth(155)[[2, 3, 6, 7]], rel=1e-3)


def test_a_configuration_with_no_pmus_passes():
    device, rig = Device([]), Rig()
    rig.connect(device)
    frames = [build_frame(FrameType.DATA, 7, START + second, 0, b"") for second in range(5)]
    rig.deliver((second, "a", raw) for second, raw in enumerate(frames))
    assert rig.sent() == frames


@pytest.mark.parametrize("form", [0, 15])
def test_a_flagged_block_that_leaves_as_usable_holds_its_analogs_and_digitals(form):
    device, rig = Device(["V"], form=Format(form), **EXTRAS), Rig()
    sound, zeros = ({"analogs": np.array([value]), "digitals": np.array([value > 0], int)} for value in (412.0, 0.0))
    rig.connect(device).play(device, range(40), **sound)
    (came,) = rig.play(device, [40], stat=INVALID, **zeros)
    held = device.data(40, **sound)
    extras = slice(-8 if form else -6, -2)
    assert (rig.stat(40), rig.sent()[40][extras]) == ([MODIFIED], held[extras])
    assert came[extras] != held[extras]


@pytest.mark.parametrize("rate", [10, 25])
def test_the_first_estimates_of_a_slow_pmu_follow_its_frequency(rate):
    device, rig = Device(["V"], rate=50), Rig(method="osvt")
    truth = [np.array([2e5, 2 * np.pi * 0.1 * tick / 50, 60.1, 0]) for tick in range(60)]
    rig.connect(device)
    for tick, values in enumerate(truth):
        rig.play(device, [tick], **({"stat": INVALID} if tick % (50 // rate) else {"values": values}))
    got = np.array([device.layout.decode(raw).values for raw in rig.sent()])
    assert abs(got - truth)[:, 1].max() < 1e-3
