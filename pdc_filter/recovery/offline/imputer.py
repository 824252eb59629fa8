"""The `impute` function: its arguments, the choice of method, and what is filled and what is left."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Mask
from pdc_filter.recovery.finishing.limits import HAND_OVER_S, Limits
from pdc_filter.recovery.finishing.physics.phase_sets import SetFinder, match_sequences
from pdc_filter.recovery.offline import published
from pdc_filter.recovery.offline.bounds import error_bounds
from pdc_filter.recovery.offline.denoise import noise_in
from pdc_filter.recovery.offline.gaps import MARGIN_SLOTS, TURN_STEPS, hold, interpolate, longer_gaps
from pdc_filter.recovery.outage.bridges import cross
from pdc_filter.recovery.outage.scanner import OutageScanner

METHODS = ("osvt", "hold", "linear", "paper", "hankel")
LONGEST_OWN_GAP_S = 5.0  # with no other PMU live, the default method beats a smooth course up to about this


@dataclass(frozen=True, eq=False)
class Imputation:
    """The result of `impute`. Each array has shape (slots, channels).

    Attributes:
        values: the input with estimates in place, their angles wrapped; NaN where `unfilled`.
        estimated: the samples that are estimates.
        unfilled: the missing samples that have no estimate.
    """

    values: Floats
    estimated: Mask
    unfilled: Mask
    _find_bounds: Callable[[], Floats] = field(repr=False)

    @cached_property
    def bounds(self) -> Floats:
        """95% error bounds: percent TVE for both halves of a phasor, Hz for FREQ and Hz/s for DFREQ.

        They are 0 for a measurement, NaN where `unfilled`, and infinite for a channel with under three measurements.
        They are worked out on first use, since they cost more than the simpler methods do.
        """
        return self._find_bounds().T


def impute(
    values: Floats,
    channels: Channels,
    *,
    method: str = "osvt",
    max_gap_s: float = 2.0,
    max_outage_s: float = 0.0,
    max_tve: float | None = None,
    denoise: bool = False,
    unsynced: Mask | None = None,
    rows: int | None = None,
    window: int | None = None,
    single_channel: bool = False,
) -> Imputation:
    """Fill the gaps of a recording. The same input always gives the same result, and `values` is not changed.

    Args:
        values: (slots, channels), with NaN or infinity for a missing sample. Angles may be wrapped.
        channels: what the columns measure.
        method: "osvt"; "linear" interpolation; rotating "hold"; or the published method on a Page matrix ("paper")
            or a Hankel matrix ("hankel").
        max_gap_s: a longer gap is left whole. A gap at either end, up to this long, is extended from its one side.
        max_outage_s: a gap longer than that and up to this long is filled from the other PMUs, each phasor only
            where its bound is within `max_tve`. At most 3,600.
        max_tve: that limit, in percent; 1 unless set.
        denoise: also replace the measured samples. Not for "hold" and "linear", which have no model of noise.
        unsynced: (slots, channels), the samples whose PMU had lost its clock. It is no witness in those slots,
            and the published method takes another reference angle.
        rows, window, single_channel: the published method's L (10) and T (54,000), and whether each channel has a
            matrix of its own. The other methods ignore them.

    Raises:
        PdcFilterError: for an unknown method, a setting that cannot work, or an array of the wrong shape.
    """
    _check(values, channels, method, max_gap_s, denoise, unsynced)
    limits = Limits(max_gap_s, max_outage_s, max_tve)
    own_s, shortest_s = division_of_gaps(method, limits)
    gaps = fill_gaps(values, channels, method, own_s, denoise, unsynced, rows, window, single_channel)
    if min(limits.longest_s, len(values) / channels.rate) <= shortest_s:
        return gaps
    slots, measured = np.arange(len(values)), np.asarray(values, float)
    clock_off = None if unsynced is None else np.asarray(unsynced, bool)
    scanner = OutageScanner(channels, shortest_s, limits.longest_s)
    bridges = [*scanner.add(slots, measured, clock_off), *scanner.finish()]
    if not bridges:
        return gaps
    found = cross(bridges, channels, limits, slots, gaps.values, clock_off)
    bridged = ~np.isnan(found.values)
    return Imputation(
        np.where(bridged, found.values, gaps.values),
        gaps.estimated | bridged,
        gaps.unfilled & ~bridged,
        lambda: np.where(bridged, found.bounds, gaps.bounds).T,
    )


def division_of_gaps(method: str, limits: Limits) -> tuple[float, float]:
    """In seconds: the longest gap that `fill_gaps` is given, and the length past which a gap is an outage.

    A method that was chosen as a yardstick keeps every gap that it was asked to fill.
    """
    if method != "osvt":
        return limits.gap_s, limits.gap_s
    return min(limits.gap_s, LONGEST_OWN_GAP_S), min(limits.gap_s, HAND_OVER_S)


def fill_gaps(
    values: Floats,
    channels: Channels,
    method: str,
    max_gap_s: float,
    denoise: bool = False,
    unsynced: Mask | None = None,
    rows: int | None = None,
    window: int | None = None,
    single_channel: bool = False,
) -> Imputation:
    """`impute` by one method alone, with no model of outages."""
    is_published = method in ("paper", "hankel")
    shape = published.Shape.of(method == "hankel", rows, window, single_channel) if is_published else None
    series = np.array(np.transpose(values), float, order="C")
    missing = ~np.isfinite(series)
    series[np.isinf(series)] = np.nan
    drifting = np.zeros(series.shape, bool) if unsynced is None else np.asarray(unsynced, bool).T
    unfilled = longer_gaps(missing, min(max_gap_s * channels.rate + 1e-6, len(values) - 1))
    estimated = ~unfilled if denoise else ~unfilled & missing

    spread = None
    if not estimated.any():
        filled = series.copy()
    elif shape:
        filled = published.reconstruct(series, channels, ~missing & ~drifting, shape)
    elif method == "osvt":
        filled, spread = _default(series, unfilled, channels, drifting, denoise)
    else:
        filled = (hold if method == "hold" else interpolate)(series, channels.is_angle)
    for channel in np.flatnonzero(channels.is_angle):
        filled[channel] -= 2 * np.pi * np.rint(filled[channel] / (2 * np.pi))
    if method == "osvt":
        np.copyto(filled, series, where=~estimated)
        _match_sequences(channels, series.T, filled.T, estimated.T)
    bounds = partial(error_bounds, series, filled, spread, estimated.copy(), channels)
    return Imputation(np.where(estimated, filled, series).T, estimated.T, unfilled.T, bounds)


def _match_sequences(channels: Channels, measured: Floats, filled: Floats, estimated: Mask) -> None:
    finder = SetFinder(channels)
    for pmu in np.intersect1d(finder.pmus, channels.pmu[np.any(estimated, axis=0)]).tolist():
        match_sequences(channels, finder.find(pmu, measured[:, finder.columns_of(pmu)]), filled, estimated)


def context_slots(rate: float, max_gap_s: float, method: str = "osvt") -> int:
    """Slots of overlap to give on each side of a chunk, so that its edges are filled as its middle is.

    With that overlap every gap is judged whole and filled from both sides. "linear" then gives what one call on the
    whole archive would. The other methods learn from each chunk, so their estimates differ by about their own errors.
    """
    return math.ceil(max_gap_s * rate) + (MARGIN_SLOTS if method == "osvt" else 2 * TURN_STEPS)


def _check(
    values: Floats, channels: Channels, method: str, max_gap_s: float, denoise: bool, unsynced: Mask | None
) -> None:
    shape = np.shape(values)
    if method not in METHODS:
        raise PdcFilterError(f"there is no method {method!r}: choose from {', '.join(METHODS)}")
    if not max_gap_s >= 0:
        raise PdcFilterError(f"the longest gap to fill cannot be {max_gap_s} s: give 0 or more")
    if denoise and method in ("hold", "linear"):
        raise PdcFilterError(f"method {method!r} cannot denoise: use osvt, paper or hankel")
    if len(shape) != 2 or shape[1] != len(channels):
        raise PdcFilterError(f"the values have shape {shape}: give one row per slot and {len(channels)} columns")
    if unsynced is not None and np.shape(unsynced) != shape:
        raise PdcFilterError(f"unsynced has shape {np.shape(unsynced)}: give it the shape of the values, {shape}")


def _default(
    series: Floats, unfilled: Mask, channels: Channels, unsynced: Mask, denoise: bool
) -> tuple[Floats, Floats]:
    """The default method's estimates, and the standard deviation of their errors where it has a model."""
    from pdc_filter.recovery.offline import default  # it needs scipy, which is slow to import

    line, missing = interpolate(series, channels.is_angle), np.isnan(series)
    filled, spread = default.estimate(series, line, unfilled, channels, unsynced)
    if denoise:
        noise, level = noise_in(filled, missing)
        filled -= noise
        np.maximum(spread, level, out=spread)
    for channel in np.flatnonzero(channels.is_magnitude):  # a correction must not take a magnitude below zero
        np.maximum(filled[channel], np.minimum(line[channel], 0), out=filled[channel])
    return filled, spread
