"""Seeded networks that lose, delay, reorder, repeat and corrupt frames, checked against the filter's promises."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from c37118 import ConfigFrame, Format, Layout, PhasorChannel, StreamParser
from pdc_filter.conditioning.notices import Late, Remark, Stray, Substitution
from tests.support.rig import BY_ARRIVAL, INVALID, MODIFIED, Device, Rig, output, source, tick_of

RATE, TICKS, MAX_GAP = 30, 420, 30


def network(rng, device, ordered, jumps):
    """Yields (time, what arrives): bytes, a ConfigFrame, or None when the link drops."""
    delay, loss, free_at, down_until, shift = rng.uniform(0, 0.2), rng.choice([0, 0.05, 0.3]), 0.0, 0, 0
    for tick in range(TICKS):
        at = tick / RATE + delay + rng.exponential(0.004 if ordered else 0.025)
        mishap = (
            rng.choice(["stall", "drop", "delay", "change", "jump", ""], p=[0.004] * 5 + [0.98]) if tick > 5 else ""
        )
        at = free_at = max(at, free_at) if ordered or mishap == "change" else at
        if mishap == "stall" and ordered:
            at = free_at = at + rng.uniform(0.1, 3)
        elif mishap == "delay":
            delay = rng.uniform(0, 0.2)
        elif mishap == "jump" and jumps:
            shift = int(rng.choice([0, -(10**5), -45, 200, 10**5]))
        elif mishap == "change" and ordered:
            first, *rest = device.config.pmus
            device.change(pmus=(replace(first, phasors=(*first.phasors, PhasorChannel(f"N{tick}", scale=10))), *rest))
            yield at, device.frame
        elif mishap == "drop":
            down_until = tick + rng.integers(1, 90)
            yield at, None
        if tick < down_until or rng.random() < loss:
            continue
        raw = device.data(
            tick, rng.choice([0, 0x0800, INVALID], len(device.config.pmus), p=[0.9, 0.05, 0.05]), shift=shift
        )
        if rng.random() < 0.01:
            hit = rng.integers(4, len(raw))
            raw = raw[:hit] + bytes([raw[hit] ^ 0x10]) + raw[hit + 1 :]
        for _ in range(1 + (rng.random() < 0.02)):
            yield at, raw


def simulate(seed, jumps):
    rng = np.random.default_rng(seed)
    ordered = {name: bool(rng.integers(2)) for name in "abc"}
    waits = [None, 30, 150, 3000]
    outputs = [output(name, name, wait_ms=rng.choice(waits)) for name in "abc"]
    outputs += [output("all", "abc", wait_ms=rng.choice(waits))]
    sources = [source(name, ordered=ordered[name]) for name in "abc"]
    rig = Rig(sources, outputs, max_gap_s=MAX_GAP / RATE, method="osvt" if seed % 4 == 0 else "hold")
    events, parsers, configs, delivered = [], {}, {}, {name: [] for name in "abc"}
    for k, name in enumerate("abc", 1):
        device = Device(["VI", "V"][:k], idcode=k, form=Format(int(rng.integers(16))), time_base=10**6 + k)
        rig.connect(device, name)
        parsers[name], configs[name] = StreamParser(), device.config
        events += [(at, name, item) for at, item in network(rng, device, ordered[name], jumps)]
    for at, name, item in sorted(events, key=lambda event: event[0]):
        rig.advance(at)
        if item is None:
            rig.engine.link_down(name, rig.now)
        elif isinstance(item, ConfigFrame):
            configs[name] = item.config
            rig.engine.configure(name, item, rig.now)
        else:
            for raw in parsers[name].feed(item) + parsers[name].flush():
                delivered[name].append((raw, configs[name]))
                rig.receive(raw, at, name)
    rig.advance(rig.now + 10)
    rig.engine.finish(rig.now)
    return rig, delivered


def blocks_of(raw, config):
    """(PMU, STAT, bytes after STAT) for each block."""
    ends = itertools.accumulate((pmu.block_size for pmu in config.pmus), initial=14)
    spans = zip(config.pmus, itertools.pairwise(ends), strict=True)
    return [(pmu.idcode, int.from_bytes(raw[a : a + 2]), raw[a + 2 : b]) for pmu, (a, b) in spans]


def check_blocks(rig, delivered, name):
    """No measurement is altered or silently lost, and no estimate is unmarked."""
    arrived = [item for origin in ("abc" if name == "all" else name) for item in delivered[origin]]
    came = {block for raw, config in arrived for block in blocks_of(raw, config)}
    reported = {(notice.frame, block.pmu) for notice in rig.of(Substitution) for block in notice.blocks()}
    left = set()
    for _, _, raw, config in rig.timed(name):
        assert len(raw) == config.data_frame_size
        for pmu, stat, values in blocks_of(raw, config):
            left.add((pmu, stat & ~BY_ARRIVAL, values))
            if stat & MODIFIED:
                assert (stat & INVALID, (raw, pmu) in reported) == (0, True)
            elif not stat & INVALID:
                assert (pmu, stat & ~BY_ARRIVAL, values) in came
    excused = {late.frame for late in rig.of(Late) if late.output == name} | {stray.frame for stray in rig.of(Stray)}
    for raw, config in arrived:
        assert raw in excused or all(block in left for block in blocks_of(raw, config) if not block[1] & INVALID)


@pytest.mark.parametrize("seed", [*range(8), 17, 33])
def test_a_bad_network_breaks_no_rule(seed):
    rig, delivered = simulate(seed, jumps=False)
    assert not [remark for remark in rig.of(Remark) if remark.warning]
    assert len(rig.of(Stray)) <= 2  # only a frame overtaken by the very first can have no place
    for name in ("a", "b", "c", "all"):
        check_blocks(rig, delivered, name)
        ticks = rig.ticks(name)
        assert ticks == sorted(set(ticks))
    for name in "abc":
        sent, frames = rig.by_tick(name), {raw for raw, _ in delivered[name]}
        whole = [t for t, _, raw, c in rig.timed(name) if raw in frames and not (Layout(c).stat(raw) & INVALID).any()]
        assert {tick + k for tick in whole for k in range(MAX_GAP + 1)} <= set(sent)
        assert {tick_of(config, raw) for raw, config in delivered[name]} - set(sent) <= {*range(whole[0])}


@pytest.mark.parametrize("seed", range(1000, 1004))
def test_jumping_clocks_alter_and_hide_nothing(seed):
    rig, delivered = simulate(seed, jumps=True)
    for name in ("a", "b", "c", "all"):
        check_blocks(rig, delivered, name)
    assert len(rig.of(Stray)) <= 0.02 * sum(len(frames) for frames in delivered.values())
    assert len(rig.sent("all")) > 0.8 * TICKS
