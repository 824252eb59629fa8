"""Measures bad-data detection: how many injected spikes it replaces, and how much undamaged data."""

from dataclasses import dataclass

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, wrap
from pdc_filter.recovery.detection import Cause, Detector, Verdict

SPIKE_SHARE, SPIKE_DEG = 0.05, 5.0
PAUSE_SLOTS = (8, 24)  # between spikes: more than the three slots that a verdict may take, so each is alone
LEARNING_SLOTS = 64  # left clean for the detector to learn from
LIVE_SHARE = 0.05  # below this share of its largest, a phasor is de-energised and 5% of it is no spike


@dataclass(frozen=True)
class Event:
    """A grid event, `time_s` from the first slot, with the PMUs that show it and the rank retained."""

    time_s: float
    pmus: tuple[int, ...]
    rank: int


@dataclass(frozen=True)
class Detection:
    """What `--replace-suspect` would do.

    Attributes:
        spikes, spikes_replaced: lone 5% or 5-degree spikes, on one phasor or on all of a PMU's.
        blocks, blocks_replaced: in the recording as it is.
        findings: episodes found in the recording as it is, by cause.
    """

    spikes: int
    spikes_replaced: int
    blocks: int
    blocks_replaced: int
    findings: dict[str, int]
    events: tuple[Event, ...]


def measure_detection(values: Floats, channels: Channels, rng: np.random.Generator) -> Detection:
    """Scan (slots, channels) as it is, and again with spikes added."""
    undamaged = _scan(values, channels)
    findings = [finding for verdict in undamaged for finding in verdict.findings]
    spiked, spikes = inject_spikes(values, channels, rng)
    suspects = {verdict.slot: verdict.suspect for verdict in _scan(spiked, channels) if verdict.suspect is not None}
    measured = ~np.isnan(values)
    return Detection(
        spikes=len(spikes),
        spikes_replaced=sum(slot in suspects and bool(suspects[slot][column]) for slot, column in spikes),
        blocks=sum(int(measured[:, channels.pmu == pmu].any(axis=1).sum()) for pmu in range(channels.pmu_count)),
        blocks_replaced=sum(len(set(channels.pmu[v.suspect])) for v in undamaged if v.suspect is not None),
        findings={cause.value: sum(finding.cause is cause for finding in findings) for cause in Cause},
        events=tuple(Event(f.slot / channels.rate, f.pmus, f.rank) for f in findings if f.cause is Cause.EVENT),
    )


def inject_spikes(values: Floats, channels: Channels, rng: np.random.Generator) -> tuple[Floats, list[tuple[int, int]]]:
    """A copy of (slots, channels) with lone spikes, and the slot and one column of each."""
    spiked, spikes = values.copy(), []
    magnitude = np.where(channels.is_angle & (channels.partner >= 0), channels.partner, np.arange(len(channels)))
    sizes = np.abs(values[:, magnitude])
    live = (sizes > LIVE_SHARE * np.fmax.reduce(sizes, axis=0)) | (channels.is_angle & (channels.partner < 0))
    eligible = live & ~np.isnan(values) & (channels.is_angle | channels.is_magnitude)
    slot = LEARNING_SLOTS
    while (slot := slot + int(rng.integers(*PAUSE_SLOTS))) < len(values) - PAUSE_SLOTS[0]:
        if not eligible[slot].any():
            continue
        column, sign = int(rng.choice(np.flatnonzero(eligible[slot]))), rng.choice((-1, 1))
        same_sort = (channels.pmu == channels.pmu[column]) & (
            channels.is_angle if channels.is_angle[column] else channels.is_magnitude
        )
        hit = np.flatnonzero(same_sort) if rng.random() < 0.5 else np.array([column])
        if channels.is_angle[column]:
            spiked[slot, hit] = wrap(values[slot, hit] + sign * np.radians(SPIKE_DEG))
        else:
            spiked[slot, hit] *= 1 + sign * SPIKE_SHARE
        spikes.append((slot, column))
    return spiked, spikes


def _scan(values: Floats, channels: Channels) -> list[Verdict]:
    detector = Detector(channels)
    return detector.scan(0, values) + detector.flush()
