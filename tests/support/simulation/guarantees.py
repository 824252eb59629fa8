"""The five guarantees, as checks of a finished run. `check` applies all that bear on a scenario."""

from collections import defaultdict

import numpy as np

from c37118 import Layout
from c37118.framing import idcode_of, readdressed, time_of
from pdc_filter.conditioning.notices import Gap, Late, Stray, Substitution
from tests.support.rig import BY_ARRIVAL, MODIFIED, output
from tests.support.simulation import faults, ideal
from tests.support.simulation.faults import DOWN, RATE
from tests.support.simulation.run import Run, blocks_of
from tests.support.simulation.scenarios import Scenario, a_pause, lossy_devices, spoil

FLAGS = 0xC000
_FEW_SOURCES = 10  # with more, the checks that decode every block would take most of the time
_SCREEN_S = 0.5  # the longest that `replace_suspect` holds a frame, at the lowest rate


def check(scenario):
    """Guarantees 1, 2, 3 and 5. Returns the run."""
    run = Run(scenario).finish()
    never_worse_than_a_wire(run)
    sources_are_isolated(run)
    if len(scenario.sources) < _FEW_SOURCES:
        stat_vouches_only_for_what_is_sound(run)
        nothing_vanishes(run)
    every_block_is_accounted_for(run)
    return run


def one_mirror(seed):
    """A source with up to three faults."""
    rng = np.random.default_rng(seed)
    devices, scripts = lossy_devices(rng, "ab"[: 1 + seed % 2])
    scripts["a"], named = spoil(rng, scripts["a"], faults.ANY, 3)
    scenario = Scenario.of(devices, scripts, [output("mirror")], a_pause(rng))
    scenario.faults = named
    return scenario


def everything_at_once(seed):
    """Three sources that all misbehave."""
    rng = np.random.default_rng(seed)
    devices, scripts = lossy_devices(rng, "abc")
    scripts = {name: spoil(rng, script, faults.ANY, 2)[0] for name, script in scripts.items()}
    waits = [None, None, 50, 3000]
    outputs = [output(names, names, wait_ms=rng.choice(waits)) for names in ("a", "abc")]
    return Scenario.of(devices, scripts, outputs, a_pause(rng), method="osvt" if seed % 8 == 0 else "hold")


def _plans(scenario):
    return [scenario.plan, *(plan for _, plan in scenario.reloads)]


def never_worse_than_a_wire(run):
    """A default mirror delivers every good frame that a relay would; with twins, a relay of a sound one."""
    scenario, named = run.scenario, set(run.scenario.faults)
    plan = next((plan for plan in scenario.plan.outputs if plan.name == "mirror"), None)
    if plan is None or any(other.repair.replace_suspect for other in _plans(scenario)):
        return
    (source,) = [source for source in scenario.sources if source.name in plan.sources]
    sent, strays = set(run.rig.sent("mirror")), {stray.frame for stray in run.rig.of(Stray)}
    for link in source.links:
        if not link.ordered or not (link.is_sound or len(source.links) == 1):
            continue
        came = run.came[link.name]
        measured = {time_of(raw)[:2] for _, raw in came if raw in sent}
        good = [(step, raw) for step, raw in came if not np.any(step.fields.get("stat")) and not step.is_wild]
        dropped = [(step.tick, raw) for step, raw in good if raw not in sent]
        # A slot that has left as measured is not sent again.
        unexcused = [tick for tick, raw in dropped if time_of(raw)[:2] not in measured or raw not in strays]
        assert not unexcused, ("never left", link.name, unexcused, named)
        stamps_two_alike = {"wrong_clock", "false_leap"} & named or {"repeats", "bad_values"} <= named
        assert stamps_two_alike or not dropped, ("dropped", link.name, named)


def sources_are_isolated(run):
    """Each concentrated output gives the sound sources what an ideal one would, under one IDCODE and rate."""
    scenario = run.scenario
    if not any(link.is_sound for source in scenario.sources for link in source.links):
        return
    screens = any(plan.repair.replace_suspect for plan in _plans(scenario))
    for plan in scenario.plan.outputs:
        if plan.mirrors:
            continue
        expected = ideal.concentrate(scenario, plan, run.came)
        identities = {(frame.idcode, frame.config.data_rate) for frame in run.rig.configs(plan.name)}
        assert identities == {(expected.idcode, expected.rate)}, ("identity", plan.name, scenario.faults)
        left = {}
        for tick, at, raw, _ in run.rig.timed(plan.name):
            left.setdefault(tick, (at, raw))
        assert {idcode_of(raw) for _, raw in left.values()} == {expected.idcode}
        lost, slow = defaultdict(list), []
        for source, time_s, block in expected.owed:
            at, raw = left.get(round(time_s * expected.rate), (0, b""))
            if block not in raw:
                lost[source].append(round(time_s, 2))
            elif at > expected.leaves_by(time_s) + _SCREEN_S * screens:
                slow.append((round(time_s, 2), round(at - time_s, 2)))
        assert not lost, ("never left", plan.name, dict(lost), scenario.faults)
        assert not slow, ("left late", plan.name, expected.delay_s, slow, scenario.faults)


def stat_vouches_only_for_what_is_sound(run):
    """A usable block was measured; or it is marked, its estimates were reported, and its extras were once usable."""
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
    devices, scripts = lossy_devices(rng, "abc", form=15)
    spoilt, named = spoil(rng, scripts["b"], [faults.bad_values, faults.bad_values, faults.wrong_clock], 3)
    outputs = [output("a", "a"), output("c", "c")]
    both = [Scenario.of(devices, scripts | {"b": script}, outputs, method="osvt") for script in (scripts["b"], spoilt)]
    runs = [Run(scenario).finish() for scenario in both]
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


def every_block_is_accounted_for(run):
    """The counts, the notices and the frames that left agree."""
    rig = run.rig
    status = rig.engine.status(rig.now)
    for plan in run.scenario.plan.outputs:
        found = status.outputs[plan.name]
        notices = defaultdict(list)
        for notice in rig.notices:
            if getattr(notice, "output", None) == plan.name:
                notices[type(notice), notice.source].append(notice)
        assert found.frames == len(rig.sent(plan.name))
        marked = sum(np.count_nonzero(layout.stat(raw) & MODIFIED) for raw, layout in _laid_out(rig, plan.name))
        for source, tally in found.tallies.items():
            gaps = notices[Gap, source]
            reported = sum(len(set(n.stream.layout.pmu_of[n.columns].tolist())) for n in notices[Substitution, source])
            assert tally.passed + tally.estimated + tally.given_up == tally.slots * len(tally.pmu_estimated)
            assert tally.estimated == sum(gap.estimated for gap in gaps)
            assert tally.estimated == reported or (plan.forward_late and tally.estimated < reported)
            assert tally.estimated + tally.given_up == sum(gap.slots for gap in gaps)
            assert tally.late == len(notices[Late, source])
            marked -= reported
        assert marked == 0


def _laid_out(rig, name):
    layout = None
    for _, item in rig.events[name]:
        if isinstance(item, bytes):
            yield item, layout
        else:
            layout = Layout(item.config)


def nothing_vanishes(run):
    """Each measurement left, or was reported as late or as a stray, if its output carries its layout at its rate."""
    rig = run.rig
    if any(plan.repair.replace_suspect for plan in _plans(run.scenario)):
        return
    for plan in run.scenario.plan.outputs:
        excused = [late.frame for late in rig.of(Late) if late.output == plan.name] + [s.frame for s in rig.of(Stray)]
        excused = {readdressed(raw, 0) for raw in excused}
        left = {(block.pmu, block.values) for block, *_ in run.left(plan.name)}
        rates = {frame.config.data_rate for frame in rig.configs(plan.name)}
        for source in run.scenario.sources:
            is_carried = source.name in plan.sources and (plan.mirrors or rates == {source.device.rate})
            for step, raw in run.came[source.name] if is_carried and len(source.links) == 1 else ():
                if readdressed(raw, 0) not in excused and (plan.mirrors or step.device is source.device):
                    blocks = [block for block in blocks_of(raw, step.device.config) if not block.stat & FLAGS]
                    has_left = all((block.pmu, block.values) in left for block in blocks)
                    assert has_left, ("vanished", plan.name, source.name, step.tick, run.scenario.faults)


def an_outage_is_counted_while_it_lasts(scenario):
    """Guarantee 5, for sources at `RATE` that all go down."""
    run = Run(scenario)
    rig = run.rig
    for source in scenario.sources:
        run.tell(source.name, DOWN, rig.now)
    rig.advance(rig.now + 20)
    before = {plan.name: rig.tally(plan.name, plan.sources[0]).slots for plan in scenario.plan.outputs}
    rig.advance(rig.now + 10)
    if not any("do not fit" in getattr(notice, "message", "") for notice in rig.notices):
        for plan in scenario.plan.outputs:
            assert 0.4 * 10 * RATE <= rig.tally(plan.name, plan.sources[0]).slots - before[plan.name] <= 10 * RATE + 1
    return run.frames
