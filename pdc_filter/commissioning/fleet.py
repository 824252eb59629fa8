"""What shows only between PMUs: duplicates, a steady shift of angle, and a wrong clock."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from pdc_filter.commissioning.examination import Confidence, Examination, Kind, median
from pdc_filter.conditioning.stat_policy import SYNC_LOST, is_flagged
from pdc_filter.recovery.channels import Floats, wrap
from pdc_filter.recovery.three_phase import power_pairs
from pdc_filter.recovery.three_phase.components import positive_sequence
from pdc_filter.recovery.three_phase.observed import medians

_STEP_S = 0.2  # of the common time axis
_LONGEST_S = 600.0
_LEAST_SHARED_STEPS = 25

# The angle across a short line or a transformer wanders by less than this in a minute, and is a few degrees.
_TIED_DEG = 0.15
_CLOSELY_TIED_DEG = 0.05
_MOST_TIES = 3
_NEAR_DEG = 4.0
_VERY_NEAR_DEG = 2.0
_ACROSS_A_TIE_DEG = 12.0
_WINDING_DEG = 30
_THIRD_TURN_DEG = 120
_HALF_TURN_DEG = 180
_POOR_POWER_FACTOR = 0.8
_GOOD_POWER_FACTOR = 0.94

_MOST_LAG_S = 40.0  # TAI is 37 s from UTC, and GPS time 18 s
_LEAST_LAG_S = 0.9  # a disturbance itself takes nearly this long to cross a grid
_FITS_BETTER = 10
_EARLY_S = 0.5  # no route is this much quicker than the usual one
_LATE_S = 10.0  # nor this much slower


def check_duplicates(exams: Sequence[Examination], reserved: Iterable[int]) -> None:
    taken = {exam.idcode for exam in exams} | set(reserved)
    free = (idcode for idcode in count(min(max(taken, default=0), 60_000) + 1) if idcode not in taken)
    stations = {exam.sample.pmu.station.casefold() for exam in exams}
    by_idcode: dict[int, Examination] = {}
    by_name: dict[str, Examination] = {}
    for exam in exams:
        pmu = exam.sample.pmu
        if (first := by_idcode.setdefault(pmu.idcode, exam)) is not exam:
            exam.find(Kind.DUPLICATE_IDCODE, Confidence.SURE, (), f"{_place(first)} has this IDCODE too", True)
            exam.wiring = replace(exam.wiring, idcode=next(free))
        if (first := by_name.setdefault(pmu.station.casefold(), exam)) is not exam:
            exam.find(Kind.DUPLICATE_NAME, Confidence.SURE, (), f"{_place(first)} has this name too", True)
            names = (f"{pmu.station[:10].strip() or 'PMU'} {number}" for number in count(exam.idcode))
            station = next(name for name in names if name.casefold() not in stations)
            stations.add(station.casefold())
            exam.wiring = replace(exam.wiring, station=station)


def check_against_each_other(exams: Sequence[Examination]) -> None:
    """They have one nominal frequency."""
    timed = _check_clocks_alone(exams)
    compared = [(exam, voltage) for exam in timed if (voltage := exam.reference()) is not None]
    if len(compared) < 2:
        return
    first_s = median(np.array([median(exam.sample.times_s) - exam.sample.span_s / 2 for exam, _ in compared]))
    span_s = min(max(exam.sample.span_s for exam, _ in compared), _LONGEST_S)
    times_s = round(first_s) + _STEP_S * np.arange(int(span_s / _STEP_S))
    angles_rad = np.array([_on_axis(times_s, exam.sample.times_s, np.angle(voltage)) for exam, voltage in compared])
    exams = [exam for exam, _ in compared]
    on_time = _check_lags(exams, angles_rad)
    _check_shifts([exams[k] for k in on_time], angles_rad[on_time])


def _place(exam: Examination) -> str:
    return f"block {exam.sample.block + 1} of {exam.sample.source}"


def _check_clocks_alone(exams: Sequence[Examination]) -> list[Examination]:
    """By STAT and by arrival. Returns those with nothing against their clocks."""
    delays_s = [exam.sample.delay_s for exam in exams if exam.sample.delay_s is not None]
    usual_s = sorted(delays_s, key=abs)[(len(delays_s) - 1) // 2] if delays_s else 0.0
    timed = []
    for exam in exams:
        stat = exam.sample.stat[~is_flagged(exam.sample.stat)]
        late_s = 0.0 if exam.sample.delay_s is None else exam.sample.delay_s - usual_s
        if 2 * np.count_nonzero(stat & SYNC_LOST) > len(stat):
            exam.find(
                Kind.CLOCK, Confidence.SURE, (), "STAT says that its clock is not synchronised; check its antenna"
            )
        elif late_s > _LATE_S:
            message = f"its frames arrive {late_s:.1f} s later than the others' for their time; its clock is behind"
            exam.find(Kind.CLOCK, Confidence.LIKELY, (), f"{message}, or its route is that slow")
        elif late_s < -_EARLY_S and (exam.sample.delay_s or 0) < -_EARLY_S:
            message = f"its frames arrive {-late_s:.1f} s sooner than the others' for their time; its clock is ahead"
            exam.find(Kind.CLOCK, Confidence.LIKELY, (), message)
        else:
            timed.append(exam)
    return timed


def _on_axis(times_s: Floats, own_s: Floats, angles_rad: Floats) -> Floats:
    """The angle at these times, unwrapped, and NaN in its holes."""
    present = np.isfinite(angles_rad)
    if np.count_nonzero(present) < 2:
        return np.full(len(times_s), np.nan)
    own_s = own_s[present]
    after = own_s.searchsorted(times_s).clip(1, len(own_s) - 1)
    is_covered = own_s[after] - own_s[after - 1] < 2.5 * np.median(np.diff(own_s))
    values = np.interp(times_s, own_s, np.unwrap(angles_rad[present]), np.nan, np.nan)
    return np.where(is_covered, values, np.nan)


def _check_lags(exams: Sequence[Examination], angles_rad: Floats) -> list[int]:
    """Frequency wanders alike all over a grid, so a wrong clock shows as a lag. Returns the PMUs that have none."""
    per_second = round(1 / _STEP_S)
    turning = wrap(angles_rad[:, per_second:] - angles_rad[:, :-per_second])  # (pmus, steps) radians a second
    steps = turning.shape[1]
    if steps < 2 * _LEAST_SHARED_STEPS:
        return list(range(len(exams)))
    # Of two PMUs, neither outvotes the other, so the second is judged by the first.
    common = medians(turning) if len(exams) > 2 else turning[0]
    most = min(round(_MOST_LAG_S / _STEP_S), steps * 2 // 3)
    padded = np.r_[np.full(most, np.nan), common, np.full(most, np.nan)]
    lagged = np.lib.stride_tricks.sliding_window_view(padded, steps)[::-1]  # row k is `common`, k - most steps later
    shared, squares, _ = _differences(turning, lagged)
    _, variances, _ = _differences(np.zeros((1, steps)), lagged, centred=True)
    # As a share of what there is to explain, or a short, quiet overlap would win.
    misfits = np.where(shared >= _LEAST_SHARED_STEPS, squares / variances, np.inf)
    misfits[np.isnan(misfits)] = np.inf
    on_time = []
    for number, (exam, own) in enumerate(zip(exams, misfits, strict=True)):
        lag_s = (int(own.argmin()) - most) * _STEP_S
        if abs(lag_s) > _LEAST_LAG_S and _FITS_BETTER * own.min() < min(own[most], 2):
            others = "the others'" if len(exams) > 2 else f"that of {exams[0].sample.pmu.station}"
            message = (
                f"its frequency repeats {others}, stamped {abs(lag_s):.1f} s {'later' if lag_s > 0 else 'earlier'}"
            )
            confidence = Confidence.LIKELY if len(exams) > 2 else Confidence.POSSIBLE
            exam.find(Kind.CLOCK, confidence, (), f"{message}; check its time source, and its leap seconds")
        else:
            on_time.append(number)
    return on_time


def _check_shifts(exams: Sequence[Examination], angles_rad: Floats) -> None:
    """A PMU is shifted if the few that it is tied to most closely all see it at one multiple of 30 degrees."""
    if len(exams) < 2:
        return
    # Each is taken against the fleet's turning and about its own mean, so that holes and wrapping do no harm.
    common = np.r_[0, np.nancumsum(medians(wrap(np.diff(angles_rad))))]
    directions = np.exp(1j * (angles_rad - common))
    means_rad = np.angle(np.nansum(directions, axis=1))
    wander_rad = np.angle(directions * np.exp(-1j * means_rad)[:, None])
    shared, variances, offsets_rad = _differences(wander_rad, wander_rad, centred=True)
    ties_deg = np.where(shared >= _LEAST_SHARED_STEPS, np.degrees(np.sqrt(variances.clip(0))), np.inf)
    np.fill_diagonal(ties_deg, np.inf)
    leads_deg = np.degrees(wrap(means_rad[:, None] - means_rad + offsets_rad))
    nearest = ties_deg.argsort(axis=1)[:, : min(_MOST_TIES, len(exams) - 1)].tolist()
    for number, exam in enumerate(exams):
        closest = nearest[number][0]
        tie_deg = ties_deg[number, closest]
        if not tie_deg < _TIED_DEG:
            continue
        shift_deg = _WINDING_DEG * round(leads_deg[number, closest] / _WINDING_DEG)
        off_deg = abs(np.degrees(wrap(np.radians(leads_deg[number] - shift_deg))))
        ties = [other for other in nearest[number] if ties_deg[number, other] < 2 * tie_deg]
        near_deg = _ACROSS_A_TIE_DEG if exam.guessed and abs(shift_deg) == _THIRD_TURN_DEG else _NEAR_DEG
        if not shift_deg or off_deg[ties].min() > near_deg or off_deg[ties].max() > _ACROSS_A_TIE_DEG:
            continue
        closest = ties[int(off_deg[ties].argmin())]
        # Of two that see only each other so, it is the one that is further from the next PMU.
        third = next(
            (other for other in nearest[number] if other != closest and np.isfinite(ties_deg[number, other])), None
        )
        if third is None and number < closest:
            continue
        if third is not None and abs(leads_deg[number, third]) < abs(leads_deg[closest, third]):
            continue
        is_plain = third is not None and tie_deg < _CLOSELY_TIED_DEG and off_deg[closest] < _VERY_NEAR_DEG
        _report_shift(exam, exams[closest], shift_deg, leads_deg[number, closest], is_plain)


def _report_shift(exam: Examination, other: Examination, shift_deg: int, lead_deg: float, is_plain: bool) -> None:
    """Between two voltage levels there is a transformer, whose shift is real."""
    voltages = exam.reference(), other.reference()
    own_volts, their_volts = (median(np.abs(voltage)) for voltage in voltages if voltage is not None)
    is_one_level = 0.85 < own_volts / their_volts < 1.15
    if abs(shift_deg) == _THIRD_TURN_DEG and any(not found.is_current for found in exam.guessed):
        _choose_other_phases(exam, shift_deg)
        return
    message = f"it keeps {lead_deg:+.1f} degrees to {other.sample.pmu.station}, to which it is closely tied"
    cause = "its phases may be rolled, or its VTs connected otherwise" if is_one_level else "a transformer may do that"
    confidence = Confidence.LIKELY if is_plain and is_one_level else Confidence.POSSIBLE
    if exam.find(Kind.SHIFT, confidence, (), f"{message}; {cause}. To remove it, rotate by {-shift_deg}", True):
        with_currents = _are_currents_shifted_too(exam, shift_deg)
        for number, is_current in enumerate(exam.is_current):
            if with_currents or not is_current:
                exam.adjust(number, turn_deg=-shift_deg)


def _are_currents_shifted_too(exam: Examination, shift_deg: int) -> bool:
    """Not if the voltages are simply reversed, nor if mending those alone turns a poor power factor into a good one."""
    power = sum(
        np.nansum(
            positive_sequence(exam.phasors[:, voltage.for_power])
            * positive_sequence(exam.phasors[:, current.for_power]).conj()
        )
        for voltage, current in power_pairs(exam.sets)[:1]
    )
    now, mended = abs(np.cos(np.angle(power) - np.radians([0, shift_deg])))
    return abs(shift_deg) != _HALF_TURN_DEG and not (now < _POOR_POWER_FACTOR and mended > _GOOD_POWER_FACTOR)


def _choose_other_phases(exam: Examination, shift_deg: int) -> None:
    """The tie shows that the wrong two phases were taken for the crossed ones."""
    for found in exam.guessed:
        a, b, c = found.phases
        crossed = (a, c) if shift_deg > 0 else (a, b)
        exam.swap(b, c)
        exam.swap(*crossed)
        message = f"{exam.named(found.phases)} turn the wrong way: {exam.named(crossed)} seem to be crossed"
        exam.findings = [
            replace(one, channels=tuple(exam.names[number] for number in crossed), message=message)
            if one.kind == Kind.PHASE_ORDER and one.channels == (exam.names[b], exam.names[c])
            else one
            for one in exam.findings
        ]


def _differences(one: Floats, other: Floats, centred: bool = False) -> tuple[Floats, Floats, Floats]:
    """Of each row of `one` less each row of `other`, where both have values: the count, mean square and mean.

    With `centred`, the square is taken about the mean.
    """
    has_one, has_other = np.isfinite(one).astype(float), np.isfinite(other).astype(float)
    one, other = np.nan_to_num(one), np.nan_to_num(other)
    shared = has_one @ has_other.T
    means = (one @ has_other.T - has_one @ other.T) / shared
    # sum (x - y)^2 = sum x^2 - 2 sum x y + sum y^2
    squares = (one**2 @ has_other.T - 2 * one @ other.T + has_one @ (other**2).T) / shared
    return shared, squares - centred * means**2, means
