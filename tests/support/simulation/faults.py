"""Ways in which a source misbehaves. Each fault rewrites a script: what a link delivers, and when."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from c37118 import PhasorChannel, TimeQuality
from tests.support.rig import START, Device

RATE, SECONDS = 30, 15  # the rate is that of scenarios which do not draw one
LONGEST_DELAY_S = 0.1  # of a prompt link, with its jitter and a read's
UP, DOWN = "up", "down"


@dataclass
class Step:
    """One thing on a link: `UP`, `DOWN`, a configuration, or with no `event` the data frame of a tick."""

    at: float
    tick: int = 0
    event: object = None
    fields: dict = field(default_factory=dict)  # for `Device.data`
    device: Device = None
    is_wild: bool = False

    def good_blocks(self, raw):
        """The bytes of the blocks of its frame that are not flagged."""
        if not any(stat := self.fields["stat"]):
            return [raw[14:-2]]
        spans = pairwise(self.device.layout.block_starts.tolist())
        return [raw[start:stop] for (start, stop), flags in zip(spans, stat, strict=True) if not flags]


def frames(script, first=0, stop=np.inf):
    """`first` and `stop` count slots at `RATE`, whatever the script's own rate."""
    return [step for step in script if step.event is None and first <= step.tick * RATE / step.device.rate < stop]


def span(rng, longest_s):
    first = int(rng.integers(40, RATE * SECONDS - 150))
    return first, min(first + int(rng.uniform(0.2, longest_s) * RATE), RATE * SECONDS - 40)


def stall(rng, script):
    """As an upstream PDC does for its lag time."""
    first, stop = span(rng, 7)
    for step in frames(script, first, stop):
        step.at = max(step.at, stop / RATE)


def outage(rng, script, buffered=False):
    """Returns the frames that the device kept meanwhile."""
    first, stop = span(rng, 8)
    kept = frames(script, first, stop)
    lost = set(map(id, kept))
    script[:] = [step for step in script if id(step) not in lost]
    if kept and rng.random() < 0.6:
        script += [Step(kept[0].at, event=DOWN), Step(stop / RATE - 0.001, event=UP)]
    return kept, stop / RATE


def backfill(rng, script):
    """The buffer is emptied before live frames resume, or in a burst later, or between them; in any order."""
    kept, back_s = outage(rng, script)
    order = rng.choice(["forwards", "backwards", "shuffled"])
    kept = kept[::-1] if order == "backwards" else list(rng.permutation(kept)) if order == "shuffled" else kept
    start_s, step_s = back_s + rng.choice([0, 0.5]), rng.choice([0, 0.001, 0.011, 0.02])
    for k, step in enumerate(kept):
        step.at = start_s + k * step_s
    script += kept


def old_backfill(rng, script):
    """From minutes before the filter started."""
    start_s, step_s, like = rng.uniform(1, 8), rng.choice([0, 0.008, 0.02]), frames(script)[0]
    script += [
        replace(like, at=start_s + k * step_s, tick=k - 120 * round(like.device.rate), fields={})
        for k in range(rng.integers(3, 200))
    ]


def repeats(rng, script):
    first, stop = span(rng, 1)
    script += [replace(step, at=stop / RATE + 0.2) for step in frames(script, first, stop)]


def wrong_pace(rng, script):
    first, pace = rng.choice([0, 100]), rng.choice([0.02, 0.3, 0.8, 0.97, 1.03, 1.2, 2])
    for step in script:
        step.at = min(step.at, first / RATE) + pace * max(step.at - first / RATE, 0)


def slow_simulator(rng, script):
    """It sleeps between frames, and stamps them with its own true time."""
    at = 0.0
    for step in frames(script):
        step.at = at = at + 1 / step.device.rate + 0.008 * rng.random()
        step.fields = step.fields | {"stamp": divmod(round((START + at) * 1e6), 10**6)}


def wrong_clock(rng, script):
    """From the start or by a jump, and perhaps put right later."""
    first, stop = rng.choice([0, rng.integers(40, 200)]), rng.choice([RATE * SECONDS, rng.integers(250, 400)])
    shift = int(rng.choice([-6 * 3600 * RATE, -18 * RATE, -100, -20, -5, 15, 100, 18 * RATE, 10**7]))
    for step in frames(script, first, stop):
        _shift(step, round(shift * step.device.rate / RATE))


def clock_step(rng, script):
    """In mid-stream, by a second or more, and perhaps put right later."""
    first, stop = rng.integers(60, 200), rng.choice([RATE * SECONDS, rng.integers(250, 400)])
    seconds = int(rng.choice([-3600, -18, -2, -1, 1, 2, 18, 3600]))
    for step in frames(script, first, stop):
        _shift(step, round(seconds * step.device.rate))


def _shift(step, slots):
    step.fields = step.fields | {"shift": step.fields.get("shift", 0) + slots}


def false_leap(rng, script):
    for step in frames(script, RATE * int(rng.integers(2, 10))):
        _shift(step, -round(step.device.rate))
        step.fields = step.fields | {"time_quality": TimeQuality.LEAP_OCCURRED}


def wild_timestamps(rng, script):
    for step in frames(script, 10)[int(rng.integers(70)) :: 70]:
        step.fields = step.fields | {"shift": int(rng.choice([-1, 1]) * rng.integers(10**4, 10**7))}
        step.is_wild = True


def churn(rng, script):
    """A new configuration before every frame, or every few: only its count, or its channels too."""
    first, stop = span(rng, 3)
    every, widens, device = rng.choice([1, 10]), rng.random() < 0.5, None
    for step in frames(script, first):
        if step.tick * RATE < stop * step.device.rate and (device is None or step.tick % every == 0):
            pmu, *rest = step.device.config.pmus
            phasors = pmu.phasors + (PhasorChannel("N", scale=10.0),) * (widens and step.tick // every % 2)
            device = Device(idcode=step.device.idcode)
            pmus = replace(pmu, phasors=phasors, config_count=step.tick), *rest
            device.use(replace(step.device.config, pmus=pmus))
            script.insert(next(k for k, other in enumerate(script) if other is step), Step(step.at, event=device.frame))
        step.device = device or step.device


def new_identity(rng, script):
    """It is given another rate and IDCODE, once every output has started."""
    start_s, like = rng.uniform(5.5, 12), frames(script)[0].device
    device = Device(idcode=like.idcode + 1000)
    device.use(replace(like.config, data_rate=int(rng.choice([1, 10, 25, 30, 60]))))
    script[:] = [step for step in script if step.at < start_s]
    ticks = range(int((start_s + 0.1) * device.rate) + 1, int(SECONDS * device.rate))
    script += [Step(start_s, event=UP), *(Step(tick / device.rate + 0.02, tick, device=device) for tick in ticks)]


def bad_values(rng, script):
    """Wild, frozen or zero under a good STAT."""
    first, stop = span(rng, 4)
    kind = rng.choice(["wild", "frozen", "zero"])
    for step in frames(script, first, stop):
        values, layout = step.device.truth(first if kind == "frozen" else step.tick), step.device.layout
        if kind == "wild":
            values[layout.magnitudes] *= rng.uniform(0, 3, layout.magnitudes.stop)
            values[layout.angles] = rng.uniform(-3, 3, layout.magnitudes.stop)
            values[layout.frequencies] += rng.normal(0, 5)
        elif kind == "zero":
            values[: layout.angles.stop] = 0
        step.fields = step.fields | {"stat": 0, "values": values}


DELIVERY = [stall, outage, backfill, old_backfill, repeats, wrong_pace]
CLOCKS = [slow_simulator, wrong_clock, false_leap, wild_timestamps]
ANY = [*DELIVERY, *CLOCKS, churn, bad_values]
OF_A_SOURCE = [*ANY, new_identity]
OF_A_TWIN = [stall, outage, backfill, repeats, clock_step, wild_timestamps]


def in_order(script):
    """As TCP delivers it. Each data frame comes under the configuration last sent."""
    script = sorted(script, key=lambda step: step.at)
    is_up, delivered = True, []
    for step in script:
        is_up = step.event == UP or (is_up and step.event != DOWN)
        if is_up or step.event == DOWN:
            delivered.append(step)
    return delivered


def healthy(rng, device, lossy):
    """A script with the field's usual delay and jitter; if `lossy`, with lost frames and flagged, zeroed blocks."""
    ticks = round(SECONDS * device.rate)
    times = np.arange(ticks) / device.rate + rng.uniform(0, 0.06) + rng.exponential(0.002, ticks).clip(0, 0.015)
    flagged = (rng.random((ticks, len(device.config.pmus))) < 0.03 * lossy) & (np.arange(ticks) > 8)[:, None]
    lost = (rng.random(ticks) < 0.03 * lossy) & (np.arange(ticks) > 8)
    for first in rng.integers(60, ticks - 40, 4 * lossy):
        flagged[first : first + 15, 0] = True
    steps = zip(times.tolist(), range(ticks), (0x8000 * flagged).tolist(), lost.tolist(), strict=True)
    return [Step(at, tick, None, {"stat": tuple(stat)}, device) for at, tick, stat, is_lost in steps if not is_lost]
