"""The five guarantees, each as a check of one seeded scenario. Each returns how many frames it simulated."""

import copy
from collections import Counter, defaultdict

import numpy as np

from c37118 import AnalogChannel, DigitalWord, Format, Layout
from c37118.framing import time_of
from pdc_filter.conditioning.notices import Gap, Late, Stray, Substitution
from tests.support.rig import BY_ARRIVAL, MODIFIED, Device, output
from tests.support.simulation import faults
from tests.support.simulation.faults import DOWN, RATE, Step
from tests.support.simulation.run import Run, blocks_of

FLAGS = 0xC000
EXTRAS = {"analogs": (AnalogChannel("MW"),), "digitals": (DigitalWord(),)}


def scenario(rng, names, form=None):
    devices = {
        name: Device(["VI", "V"][: 1 + k % 2], idcode=k + 1, form=Format(form or int(rng.integers(16))), **EXTRAS)
        for k, name in enumerate(names)
    }
    return devices, {name: faults.healthy(rng, device, lossy=True) for name, device in devices.items()}


def spoil(rng, script, kinds, most):
    """A copy of a script with some different faults, in the order of `kinds`, and their names."""
    script = [copy.copy(step) for step in script]
    chosen = sorted(rng.choice(len(kinds), rng.integers(1, most + 1), replace=False))
    for k in chosen:
        kinds[k](rng, script)
    return script, [kinds[k].__name__ for k in chosen]


def a_pause(rng):
    start_s = rng.uniform(2, 10)
    return (start_s, start_s + rng.uniform(0.2, 4)) if rng.random() < 0.3 else None


def everything_at_once(seed):
    rng = np.random.default_rng(seed)
    devices, scripts = scenario(rng, "abc")
    scripts = {name: spoil(rng, script, faults.ANY, 2)[0] for name, script in scripts.items()}
    waits = [None, None, 50, 3000]
    outputs = [output(names, names, wait_ms=rng.choice(waits)) for names in ("a", "abc")]
    return Run(devices, scripts, outputs, a_pause(rng), method="osvt" if seed % 8 == 0 else "hold")


def never_worse_than_a_wire(seed):
    """A default mirror delivers every good frame that a relay would. A slot that left as measured is not resent."""
    rng = np.random.default_rng(seed)
    devices, scripts = scenario(rng, "ab"[: 1 + seed % 2])
    scripts["a"], named = spoil(rng, scripts["a"], faults.ANY, 3)
    run = Run(devices, scripts, [output()], a_pause(rng)).finish()
    sent = set(run.rig.sent())
    measured = {time_of(raw)[:2] for _, raw in run.came["a"] if raw in sent}
    good = [(step, raw) for step, raw in run.came["a"] if not np.any(step.fields.get("stat")) and not step.is_wild]
    dropped = [(step.tick, raw) for step, raw in good if raw not in sent]
    strays = {stray.frame for stray in run.rig.of(Stray)}
    assert not [tick for tick, raw in dropped if time_of(raw)[:2] not in measured or raw not in strays], named
    stamps_two_alike = {"wrong_clock", "false_leap"} & set(named) or {"repeats", "bad_values"} <= set(named)
    assert stamps_two_alike or not dropped, named
    return run.frames


def sources_are_isolated(seed):
    """Another source's good blocks leave with and without the fault, stamped alike, and at most one wait later."""
    rng = np.random.default_rng(seed)
    names, wait_ms = "abc"[: 2 + seed % 2], [None, None, 300][seed % 3]
    devices, scripts = scenario(rng, names)
    culprit = str(rng.choice(list(names)))
    others = names.replace(culprit, "")
    spoilt, named = spoil(rng, scripts[culprit], faults.ANY, 2)
    outputs = [output("all", names, wait_ms=wait_ms), output("one", others[0], wait_ms=wait_ms)]
    live = len(names) == 2 or rng.random() < 0.5  # only the host can tell which of two clocks is right
    runs = [
        Run(devices, scripts | {culprit: script}, outputs, live=live).finish() for script in (scripts[culprit], spoilt)
    ]
    # A wait that is set counts from a source's own steady delay, which may be up to a second.
    longest_s = 1 if wait_ms is None else wait_ms / 1000 + bool({"wrong_clock", "false_leap"} & set(named))
    for name, carried in ("all", others), ("one", others[0]):
        good = {
            block
            for origin in carried
            for step, raw in runs[0].came[origin]
            for block in blocks_of(raw, step.device.config)
            if not block.stat & FLAGS
        }
        calm, troubled = ({block: (stamp, at) for block, stamp, at, _ in run.left(name)} for run in runs)
        for block in good:
            assert block in calm, (name, "without the fault")
            assert block in troubled, (name, named)
            assert troubled[block][0] == calm[block][0], (name, named)
            assert troubled[block][1] <= calm[block][1] + longest_s + 0.1, (name, named)
    return runs[0].frames + runs[1].frames


def stat_vouches_only_for_what_is_sound(seed):
    """A usable block was measured; or it is marked, its estimates were reported, and its extras were once usable."""
    run = everything_at_once(seed).finish()
    came = {block for pairs in run.came.values() for step, raw in pairs for block in blocks_of(raw, step.device.config)}
    sound_extras = {(block.pmu, block.extras) for block in came if not block.stat & FLAGS}
    reported = defaultdict(list)
    for notice in run.rig.of(Substitution):
        for block in notice.blocks():
            reported[notice.frame, block.pmu].append(notice)
    for name in run.rig.events:
        for block, _, _, raw in run.left(name):
            if block.stat & FLAGS:
                continue
            if not block.stat & MODIFIED:
                assert block._replace(stat=block.stat & ~BY_ARRIVAL) in came
                continue
            assert (block.pmu, block.extras) in sound_extras
            assert reported[raw, block.pmu]
            _check_values(reported[raw, block.pmu][0], block)
    return run.frames


def _check_values(notice, block):
    """Each value of a block that came flagged, or not at all, is an estimate or is marked absent."""
    stream = notice.stream
    k = [pmu.idcode for pmu in stream.config.pmus].index(block.pmu)
    start = stream.layout.block_starts[k] + 2
    values = stream.layout.decode(
        stream.blank[:start] + block.values + stream.blank[start + len(block.values) :]
    ).values
    estimated = np.isin(np.arange(len(values)), notice.columns)
    assert np.isfinite(values[stream.channels.pmu == k]).tolist() == estimated[stream.channels.pmu == k].tolist()


def one_bad_neighbour_throws_no_estimate(seed):
    """An estimate that leaves as usable is within 1% TVE of what it is when the neighbour behaves."""
    rng = np.random.default_rng(seed)
    devices, scripts = scenario(rng, "abc", form=15)
    spoilt, named = spoil(rng, scripts["b"], [faults.bad_values, faults.bad_values, faults.wrong_clock], 3)
    outputs = [output("a", "a"), output("c", "c")]
    runs = [Run(devices, scripts | {"b": script}, outputs, method="osvt").finish() for script in (scripts["b"], spoilt)]
    compared = 0
    for name in "ac":
        layout = Layout(devices[name].config)
        calm, troubled = (run.rig.by_tick(name) for run in runs)
        for tick in calm.keys() & troubled.keys():
            (stat, was, _), (now_stat, now, _) = layout.decode(calm[tick]), layout.decode(troubled[tick])
            estimated = (stat & now_stat & MODIFIED > 0)[layout.pmu_of[layout.magnitudes]]
            phasors = [v[layout.magnitudes] * np.exp(1j * v[layout.angles]) for v in (was, now)]
            assert not (abs(phasors[1] - phasors[0]) > 0.01 * abs(phasors[0]))[estimated].any(), (tick, named)
            compared += estimated.sum()
    assert compared > 50
    return runs[0].frames + runs[1].frames


def every_block_is_accounted_for(seed):
    """The counts, the notices and the frames that left agree, and an outage is counted while it lasts."""
    run = everything_at_once(seed)
    rig = run.rig
    for name in "abc":
        run._take(Step(rig.now, event=DOWN), name, None, None)
    rig.advance(rig.now + 20)
    before = {name: rig.tally(name, name[0]).slots for name in rig.events}
    rig.advance(rig.now + 10)
    status = rig.engine.status(rig.now)
    for name, found in status.outputs.items():
        notices = [notice for notice in rig.notices if getattr(notice, "output", None) == name]
        gaps = [notice for notice in [*notices, *status.open_gaps] if isinstance(notice, Gap) and notice.output == name]
        late = [notice for notice in notices if isinstance(notice, Late)]
        estimated = Counter(n.source for n in notices if isinstance(n, Substitution) for _ in n.blocks())
        assert found.frames == len(rig.sent(name))
        assert sum(estimated.values()) == sum(bool(block.stat & MODIFIED) for block, *_ in run.left(name))
        for source, tally in found.tallies.items():
            own = [gap for gap in gaps if gap.source == source]
            assert tally.passed + tally.estimated + tally.given_up == tally.slots * len(tally.pmu_estimated)
            assert tally.estimated == estimated[source] == sum(gap.estimated for gap in own)
            assert tally.estimated + tally.given_up == sum(gap.slots for gap in own)
            assert tally.late == sum(notice.source == source for notice in late)
        _check_nothing_vanished(run, name, late)
        if not any("do not fit" in getattr(notice, "message", "") for notice in rig.notices):
            assert 0.4 * 10 * RATE <= found.tallies[name[0]].slots - before[name] <= 10 * RATE + 1
    return run.frames


def _check_nothing_vanished(run, name, late):
    """Each measurement left, or was reported as late or as a stray. A concentrator leaves out a layout that churns."""
    excused = {notice.frame for notice in [*late, *run.rig.of(Stray)]}
    left = {(block.pmu, block.values) for block, *_ in run.left(name)}
    for source in name:
        config = run.came[source][0][0].device.config
        for step, raw in run.came[source]:
            if raw not in excused and (len(name) == 1 or step.device.config == config):
                blocks = [block for block in blocks_of(raw, step.device.config) if not block.stat & FLAGS]
                assert all((block.pmu, block.values) in left for block in blocks), (name, source, step.tick)


GUARANTEES = [
    never_worse_than_a_wire,
    sources_are_isolated,
    stat_vouches_only_for_what_is_sound,
    one_bad_neighbour_throws_no_estimate,
    every_block_is_accounted_for,
]
