"""Sorts channels into small groups that move together, so that cost grows in step with the number of PMUs."""

from collections.abc import Generator

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask, wrap
from pdc_filter.recovery.history import History
from pdc_filter.recovery.neighbourhood import Neighbourhood

GROUP_CHANNELS = 96  # a channel's cost grows in step with this, and larger groups gain little on field data
UNIT_PHASORS = 3  # so that a group has room for a dozen PMUs
SIGNATURE_SLOTS = 120  # the first groups wait for this much data
SIGNATURE_STEP = 2  # changes over two slots have less of each PMU's own noise than single steps
SIGNATURE_LIMIT = 4.0  # in mean sizes: one fault must not decide the groups
PMUS_AT_ONCE, UNITS_AT_ONCE = 32, 64  # keep each step short
POWER_ITERATIONS = 8  # a rough direction is enough to sort by


class Grouper:
    """Groups units: whole PMUs or, of a large PMU, a few phasors at a time.

    A PMU's units are lost together and cannot help each other, so they go to different groups.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        self._channels = neighbourhood.channels
        self._family = neighbourhood.group

    def allows(self, groups: list[Ints]) -> bool:
        """Whether these groups keep the given ones apart, and each PMU's channels together."""
        owners = [self._channels.pmu[members] for members in groups]
        return all(
            np.ptp(self._family[pmus]) == 0 and np.count_nonzero(np.diff(pmus)) == len(set(pmus.tolist())) - 1
            for pmus in owners
        )

    def groups(self, history: History, until: int, wanted: Mask) -> Generator[None, None, list[Ints]]:
        """Work out the groups of the `wanted` columns from the slots up to `until`, pausing after each small step."""
        found = []
        families = yield from self._families(wanted)
        for layers in families.values():
            pools = list(layers.values())
            if sum(len(unit) for units in pools for unit in units) <= GROUP_CHANNELS:
                pools = [sorted((unit for units in pools for unit in units), key=lambda u: self._channels.pmu[u[0]])]
            for units in filter(None, pools):
                signatures = []
                for first in range(0, len(units), UNITS_AT_ONCE):
                    signatures.append(self._signatures(history, until, units[first : first + UNITS_AT_ONCE]))
                    yield
                found += yield from _bisect(units, np.concatenate(signatures))
        return found

    def _families(self, wanted: Mask) -> Generator[None, None, dict[int, dict[int, list[Ints]]]]:
        """The units, by the given group of their PMU and then by their number within that PMU."""
        channels = self._channels
        families: dict[int, dict[int, list[Ints]]] = {}
        order = np.lexsort((channels.kind, channels.pmu))
        for count, columns in enumerate(np.split(order, np.flatnonzero(np.diff(channels.pmu[order])) + 1), 1):
            for layer, unit in enumerate(_units(channels, columns)):
                if wanted[unit].any():
                    layers = families.setdefault(self._family[channels.pmu[unit[0]]], {})
                    layers.setdefault(layer, []).append(unit[wanted[unit]])
            if count % PMUS_AT_ONCE == 0:
                yield
        return families

    def _signatures(self, history: History, until: int, units: list[Ints]) -> Floats:
        """(units, samples): the recent motion of each unit's first angle and first magnitude, at a common size."""
        channels = self._channels
        marks = (channels.is_angle, channels.is_magnitude)
        columns = np.array([unit[mark[unit].argmax()] for unit in units for mark in marks])
        levels = history.window(until - SIGNATURE_SLOTS + 1, SIGNATURE_SLOTS, columns)
        steps = levels[SIGNATURE_STEP:] - levels[:-SIGNATURE_STEP]
        steps = np.where(channels.is_angle[columns], wrap(steps), steps)
        seen = ~np.isnan(steps)
        counts = np.maximum(seen.sum(0), 1)
        steps = np.where(seen, steps - np.nansum(steps, 0) / counts, 0)
        steps /= abs(steps).sum(0) / counts + 1e-30
        signatures: Floats = steps.clip(-SIGNATURE_LIMIT, SIGNATURE_LIMIT).T.reshape(len(units), -1)
        return signatures


def _units(channels: Channels, columns: Ints) -> list[Ints]:
    """Deal one PMU's columns, sorted by kind, into units. The halves of a phasor stay together."""
    heads = columns[~(channels.is_angle[columns] & (channels.partner[columns] >= 0))]
    phasors = int((channels.kind[heads] < Kind.FREQ).sum())
    count = max(-(-phasors // UNIT_PHASORS), -(-len(heads) // (UNIT_PHASORS + 2)))
    units = [np.concatenate([heads[k::count], channels.partner[heads[k::count]]]) for k in range(count)]
    return [unit[unit >= 0] for unit in units]


def _bisect(units: list[Ints], signatures: Floats) -> Generator[None, None, list[Ints]]:
    """Cut the units in two along the direction in which their signatures differ most, until every part fits."""
    sizes = np.array([len(unit) for unit in units])
    groups, parts = [], [np.arange(len(units))]
    while parts:
        part = parts.pop()
        total = sizes[part].sum()
        if total <= GROUP_CHANNELS:
            groups.append(np.concatenate([units[k] for k in np.sort(part)]))
            continue
        part = part[np.argsort(_leading_scores(signatures[part]), kind="stable")]
        needed = -(-total // (GROUP_CHANNELS - sizes[part].max() // 2))
        cut = int(abs(sizes[part[:-1]].cumsum() - total * (needed // 2) / needed).argmin()) + 1
        parts += [part[:cut], part[cut:]]
        yield
    return groups


def _leading_scores(signatures: Floats) -> Floats:
    centred = signatures - signatures.mean(0)
    direction = centred[np.vecdot(centred, centred).argmax()]
    for _ in range(POWER_ITERATIONS):
        direction = centred @ direction @ centred
        direction /= np.linalg.norm(direction) + 1e-30
    scores: Floats = centred @ direction
    return scores
