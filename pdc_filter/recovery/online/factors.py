"""Learns which part of their surprises a group's channels share."""

import numpy as np

from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.online.pages import unwound
from pdc_filter.recovery.online.surprises import Groups, Tier
from pdc_filter.recovery.osvt import optimal_threshold

MEMORY_SLOTS = 900  # many times a group's size, so that its correlations are steady
LEAST_SLOTS = 8  # fewer are not worth a decomposition
NOISE = 0.1  # the noise level given to the threshold, as a share of each channel's standard deviation
ACROSS_KINDS = 0.95  # links between kinds of channel change more in an event than links within a kind
FILL_ROUNDS = 4  # each round shrinks a hole's error by about the share of the group that is missing
ENERGY_POWER = 0.8  # slots are weighted by energy to minus this


class Factors:
    """One tier's model of every group: common factors that pass the optimal threshold, and private variances.

    Attributes:
        correlation: (groups, size, size).
        inverse: (groups, size), 1 / standard deviation, or 0 for a member of which nothing is known.
        ranks: (groups,), the number of factors kept.
    """

    def __init__(self, groups: Groups, tier: Tier) -> None:
        self._groups, self.tier = groups, tier
        count, size = groups.members.shape
        self.correlation = np.zeros((count, size, size))
        self.correlation[:, range(size), range(size)] = 1
        self.inverse = np.zeros((count, size))
        self.ranks = np.zeros(count, np.int64)
        self._sums = np.zeros((count, size, size))
        self._totals = np.zeros((count, 2))  # slots, and their summed weight
        self._smoother = np.zeros((count, size, size), np.float32)
        self._seen_to = np.full(count, -1)

    def refit(self, group: int, until: int) -> bool:
        """Learn from the slots up to `until` that this group has not yet been shown, if there are enough."""
        tracker = self._groups.tracker
        since = max(int(self._seen_to[group]), tracker.top - tracker.depth + self.tier.span)
        if until - since < LEAST_SLOTS:
            return False
        self._seen_to[group] = until
        errors, known = self._surprises(group, since, until)
        if len(errors) < LEAST_SLOTS:
            return False
        for _ in range(1 if self._totals[group, 0] else 2):  # a first fit has no factors yet to fill its holes
            sums, totals = self._moments(group, errors, known)
            self._threshold(group, sums, totals)
        self._sums[group], self._totals[group] = sums, totals
        return True

    def _surprises(self, group: int, since: int, until: int) -> tuple[Floats, Mask]:
        """(slots, size) surprises with 0 where unknown, and where they are known. Mostly empty slots are left out."""
        groups, span, which = self._groups, self.tier.span, np.array([group])
        stride = self.tier.stride
        anchors = np.arange(since + 1, until + 1, stride) - span
        levels = groups.tracker.history.window(since + 1 - span, until - since + span, groups.members[group])
        change = (
            levels[span::stride] - levels[:-span:stride] - groups.expected(self.tier, anchors, np.array([span]), which)
        )
        errors = unwound(change, groups.turns_per_unit[group])
        known = np.isfinite(errors) & groups.real[group] & groups.synced(anchors, which)
        counts = known.sum(1)
        full = counts > counts.max() / 2
        return np.where(known, errors, 0)[full], known[full]

    def _moments(self, group: int, errors: Floats, known: Mask) -> tuple[Floats, Floats]:
        """The running sums with these slots added. A violent slot counts little more than an ordinary one."""
        seen, inverse = known.sum(0), self.inverse[group]
        scale = np.where(inverse > 0, 1 / inverse, np.sqrt(np.vecdot(errors.T, errors.T) / np.maximum(seen, 1)))
        standard = errors / (scale + 1e-30)
        weight = 1 / (1 + np.vecdot(standard, standard) / known.sum(1)) ** ENERGY_POWER
        rows = (standard * np.sqrt(weight)[:, None]).astype(np.float32)
        unexplained = np.zeros(len(seen))
        if seen[self._groups.real[group]].min() < len(known):  # zeros in the holes would weaken every correlation
            for _ in range(FILL_ROUNDS):
                smooth = rows @ self._smoother[group]
                rows = np.where(known, rows, smooth)
            unexplained = (((rows - smooth) ** 2).sum(0) + NOISE**2 * weight.mean()) / (seen + 1) * (len(known) - seen)
        sums = rows.T @ rows + np.diag(unexplained)
        keep = np.exp(-len(errors) * self.tier.stride / MEMORY_SLOTS)
        totals = keep * self._totals[group] + (len(errors), weight.sum())
        return keep * self._sums[group] + sums * scale * scale[:, None], totals

    def _threshold(self, group: int, sums: Floats, totals: Floats) -> None:
        """OSVT on the standardised matrix of surprises, through its Gram matrix."""
        slots, weight = totals
        scale = np.sqrt(sums.diagonal())
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-14)
        power, basis = np.linalg.eigh(sums * inverse * inverse[:, None])
        shorter, longer = sorted((np.count_nonzero(inverse), slots))
        keep = power > (optimal_threshold(shorter / longer) * NOISE) ** 2
        power, basis, kind = power[keep], basis[:, keep], self._groups.kind[group]
        correlation = (basis * power) @ basis.T * np.where(kind[:, None] == kind, 1, ACROSS_KINDS)
        np.fill_diagonal(correlation, 1 + self.tier.nugget)
        self.correlation[group], self.inverse[group] = correlation, inverse * np.sqrt(weight)
        self._smoother[group] = (basis * (power / (power + 1))) @ basis.T
        self.ranks[group] = len(power)
