"""Devices as the field has them: no phasors, rough clocks, jitter, and a wild frame at either end."""

import numpy as np
import pytest

from c37118 import AnalogChannel, DigitalWord, Layout
from c37118.framing import time_of
from pdc_filter.conditioning.notices import Late, Remark, Stray
from tests.support.rig import INVALID, MODIFIED, START, Device, Rig, bodies, output, schedule, source

WILD = pytest.mark.parametrize("shift", [-30 * START, -300, -45, -2, 2, 45, 300, 10**7])


def pair(a, b, outputs=None, **repair):
    return Rig([source("a"), source("b")], outputs or [output(sources="ab")], **repair).connect(a).connect(b, "b")


def stamped(device, tick, microseconds):
    return device.data(tick, stamp=divmod(START * 10**6 + round(microseconds), 10**6))


def test_every_usable_stat_word_passes_and_every_other_is_replaced():
    device, rig = Device([""] * 256), Rig(max_gap_s=100)
    rig.connect(device)
    words = np.arange(0x10000).reshape(256, 256)
    for tick, stat in enumerate(words):
        rig.play(device, [tick], stat=stat)
    sent = np.array([device.layout.stat(raw) for raw in rig.sent()])
    assert (sent[:64] == words[:64]).all()
    assert (sent.ravel()[0x4000:-1] == words.ravel()[0x4000:-1] & 0x3FFF | MODIFIED).all()


def test_a_frame_lost_on_the_second_is_rebuilt_with_a_fracsec_of_zero():
    device, rig = Device(rate=50), Rig()
    rig.connect(device).play(device, [tick for tick in range(110) if tick != 100])
    assert [time_of(rig.sent()[tick])[:2] for tick in (50, 99, 100)] == [
        (START + 1, 0),
        (START + 1, 980_000),
        (START + 2, 0),
    ]


@pytest.mark.parametrize("method", ["osvt", "hold", "paper"])
@pytest.mark.parametrize("blocks", [["VI"], [""]])
def test_a_device_with_only_analogs_and_digitals_is_concentrated_and_filled(blocks, method):
    a, b = Device(blocks), Device([""], idcode=8, analogs=(AnalogChannel("P"),), digitals=(DigitalWord(),))
    rig, extras = pair(a, b, method=method), {"analogs": np.array([12.5]), "digitals": 0x00F0}
    rig.deliver(schedule("a", (0, 4), a) + schedule("b", (0, 4), (b, extras), lost=range(100, 105)))
    layout, frame = Layout(rig.configs()[0].config), rig.by_tick()[104]
    assert rig.stat(104) == [0, MODIFIED]
    assert layout.decode(frame).values[layout.frequencies] == pytest.approx([60.02] * 2, abs=0.002)
    assert (layout.analogs([frame]).tolist(), layout.digitals([frame]).tolist()) == ([[12.5]], [[0x00F0]])
    assert not rig.of(Remark)


@pytest.mark.parametrize(
    ("rate", "microseconds"),
    [
        (60, lambda k: k * 1000 // 60 * 1000),  # cut to milliseconds
        (240, lambda k: round(k * 1000 / 240) * 1000),
        (30, lambda k: (k + 0.4) * 1e6 / 30),  # between slots
        (30, lambda k: (k - 0.4) * 1e6 / 30),
        (30, lambda k: (k + 0.5) * 1e6 / 30 + k % 2 * 4 - 2),  # on the very border
        (60, lambda k: k * 1e6 / 60 + (k * 7919 % 11 - 5) * 100),  # scattered by 0.5 ms
        (60, lambda k: k * 1e6 / 60 + (k * 7919 % 11 - 5) * 500),  # and by 2.5 ms
    ],
)
def test_rough_timestamps_line_up_with_exact_ones(rate, microseconds):
    a, b = Device(rate=rate), Device(["V"], idcode=8, rate=rate)
    rig = pair(a, b)
    rough = [(k / rate, "b", stamped(b, k, microseconds(k))) for k in range(2 * rate) if k != 50]
    rig.deliver(schedule("a", (0, 2), a) + rough)
    sent = {tick: raw[14:-2] for tick, raw in rig.by_tick().items() if tick != 50}
    assert sent == {tick: bodies(tick, a, b) for tick in range(2 * rate) if tick != 50}
    assert (rig.stat(50), rig.of(Remark)) == ([0, 0, MODIFIED], [])


@pytest.mark.parametrize("drift", [1.01, 0.99])
def test_a_drifting_clock_stays_within_a_slot_of_its_place_and_stalls_nobody(drift):
    a, b = Device(), Device(["V"], idcode=8)
    rig = pair(a, b)
    drifting = {bodies(k, b): k * drift for k in range(300)}
    rig.deliver(
        schedule("a", (0, 10), a) + [(k * drift / 30, "b", stamped(b, k, k * drift * 1e6 / 30)) for k in range(300)]
    )
    rig.engine.finish(rig.now)
    sent, size = rig.by_tick(), len(bodies(0, b))
    placed = {raw[-2 - size : -2]: tick for tick, raw in sent.items()}
    kept = {body: placed[body] - due for body, due in drifting.items() if body in placed}
    assert max(map(abs, kept.values())) < 0.7
    assert len(kept) + len(rig.of(Late)) == 300
    assert len(rig.of(Late)) <= 3  # where two of its frames fall in one slot
    assert all(sent[tick][14:].startswith(bodies(tick, a)) for tick in range(300))
    assert max(at - tick / 30 for tick, at in rig.sent_at().items()) < 0.1


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("batch", [1, 3])
def test_a_jittery_pmu_loses_nothing(ordered, batch):
    a, b, rng = Device(rate=60), Device(["V"], idcode=8, rate=60), np.random.default_rng(batch)
    sources = [source(name, ordered=ordered) for name in "ab"]
    rig = Rig(sources, [output("mirror", "b"), output(sources="ab")]).connect(a).connect(b, "b")
    times = np.ceil(np.arange(300) / batch) * batch / 60 + np.r_[0, rng.uniform(0.02, 0.06, 299)]
    times = np.maximum.accumulate(times) if ordered else times
    rig.deliver(schedule("a", (0, 5), a) + [(at, "b", b.data(k)) for k, at in enumerate(times)])
    assert rig.sent("mirror")[:300] == [b.data(tick) for tick in range(300)]
    assert [raw[14:-2] for raw in rig.sent()[:300]] == [bodies(tick, a, b) for tick in range(300)]


@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_wait_of_zero_replaces_no_frame_that_is_on_time_and_fills_before_the_next(names):
    a, b, rng = Device(), Device(["V"], idcode=8), np.random.default_rng(0)
    rig = pair(a, b, [output(sources=names, wait_ms=0)])
    arrivals = schedule("a", (0, 3), a, lost=[60]) + schedule("b", (0, 3), b)
    rig.deliver((at + rng.uniform(0, 0.004), link, raw) for at, link, raw in arrivals)
    layout = Layout(rig.configs()[0].config)
    assert [tick for tick, raw in rig.by_tick().items() if layout.stat(raw).any()] == [60]
    assert rig.sent_at()[60] < 60.5 / 30


@WILD
@pytest.mark.parametrize("ordered", [True, False])
def test_a_wild_first_frame_costs_no_good_one(shift, ordered):
    device, rig = Device(), Rig([source(ordered=ordered)])
    rig.connect(device).play(device, [0], shift=shift)
    frames = rig.play(device, range(1, 90))
    reported = [notice.frame for notice in rig.of(Stray) + rig.of(Late)]
    assert [raw for raw in frames if raw not in rig.sent()] == reported
    assert len(reported) <= (2 if shift == 2 else 0)  # its slot has left, and so has the one before it
    assert rig.sent_at()[89] == 89 / 30


@WILD
@pytest.mark.parametrize("wild", "ab")
def test_a_wild_first_frame_does_not_set_a_concentrators_clock(shift, wild):
    devices = {"a": Device(), "b": Device(["V"], idcode=8)}
    rig = pair(*devices.values())
    rig.together((0, 1 / 30), **devices | {wild: (devices[wild], {"shift": shift})})
    rig.together((1 / 30, 5), **devices)
    sent = {tick: raw[14:-2] for tick, raw in rig.by_tick().items()}
    assert [tick for tick in range(4, 150) if sent.get(tick) != bodies(tick, *devices.values())] == []
    assert rig.sent_at()[149] == 149 / 30


@WILD
@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_wild_last_frame_is_sent_or_reported_and_starts_no_flood(shift, names):
    a, b = Device(), Device(["V"], idcode=8)
    rig = pair(a, b, [output(sources=names)])
    rig.together((0, 2), a=a, b=b)
    (wild,) = rig.play(a, [60], shift=shift)
    rig.engine.finish(rig.now)
    is_sent = any(wild[16:32] in raw for raw in rig.sent())
    assert is_sent or len(rig.of((Stray, Late))) == 1
    assert len(rig.sent()) <= 61 + 60
    assert all(raw[14:].startswith(bodies(tick, a)) for tick, raw in enumerate(rig.sent()[:60]))


def test_two_sources_may_share_pmu_idcodes_and_channel_names():
    a, b = Device(), Device()
    rig = pair(a, b)
    doubled = [(t / 30, "b", b.data(t, values=b.truth(t) * np.r_[[2] * 4, [1] * 8])) for t in range(60) if t != 50]
    rig.deliver(schedule("a", (0, 2), a) + doubled)
    magnitudes = Layout(rig.configs()[0].config).decode(rig.by_tick()[50]).values[:8]
    assert magnitudes[4:] == pytest.approx(2 * magnitudes[:4], rel=1e-3)
    assert INVALID not in rig.stat(50)


def test_angles_in_degrees_pass_with_one_warning_and_get_no_estimate():
    device, rig = Device(["V", "V"]), Rig()
    rig.connect(device)
    for tick in [*range(100), 101]:
        values = device.truth(tick)
        values[device.layout.angles.start] = -107 + 0.24 * tick
        assert rig.play(device, [tick], values=values) == rig.sent()[-1:]
    angles = device.layout.decode(rig.by_tick()[100]).values[device.layout.angles]
    assert np.isnan(angles).tolist() == [True, False]
    assert ["PMU 700" in remark.message and "degrees" in remark.message for remark in rig.of(Remark)] == [True]
