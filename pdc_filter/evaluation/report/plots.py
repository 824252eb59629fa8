"""The longest repairs, plotted: magnitude, angle and frequency around each."""

import numpy as np

from pdc_filter.evaluation.report import charts, html
from pdc_filter.evaluation.report.html import Markup, tag
from pdc_filter.evaluation.report.log import RepairLog
from pdc_filter.evaluation.report.longest import SHOWN_SLOTS, Repair, Samples
from pdc_filter.evaluation.wording import duration, moment, plural
from pdc_filter.recovery.channels import Floats, Kind, wrap

PANELS = ((Kind.V_MAG, Kind.I_MAG), (Kind.V_ANGLE, Kind.I_ANGLE), (Kind.FREQ, Kind.DFREQ))
QUANTITIES = {
    Kind.V_MAG: ("Voltage magnitude", "V"),
    Kind.I_MAG: ("Current magnitude", "A"),
    Kind.V_ANGLE: ("Voltage angle less its mean rotation", "deg"),
    Kind.I_ANGLE: ("Current angle less its mean rotation", "deg"),
    Kind.FREQ: ("Frequency", "Hz"),
    Kind.DFREQ: ("Rate of change of frequency", "Hz/s"),
}
KILO_FROM = 2000.0  # a magnitude this large is shown in thousands


def repair_plots(log: RepairLog) -> list[Markup]:
    """A legend, then each repair's row of plots, longest first; nothing if nothing was repaired."""
    repairs = [(repair, repair.samples) for repair in log.longest_repairs() if repair.samples]
    if not repairs:
        return []
    keys = [("measured", "measured"), ("repaired", "estimate")]
    if any(_known(samples.bounds) for _, samples in repairs):
        keys.append(("band", "95% error bound"))
    if any(_known(samples.truth) for _, samples in repairs):
        keys.append(("withheld", "withheld measurement"))
    return [html.legend([*keys, ("hole", "no data")]), *(_repair(log, *pair) for pair in repairs)]


def _known(array: Floats | None) -> bool:
    return array is not None and bool(np.isfinite(array).any())


def _repair(log: RepairLog, repair: Repair, samples: Samples) -> Markup:
    kinds, rate = log.channels.kind[repair.columns], log.channels.rate
    estimates = samples.estimated[(samples.positions >= repair.start) & (samples.positions < repair.stop)].sum(axis=0)
    figures = []
    for panel in PANELS:
        choices = np.flatnonzero(np.isin(kinds, panel) & (estimates > 0))
        if len(choices):
            index = choices[np.lexsort((kinds[choices], -estimates[choices]))[0]]
            figures.append(_chart(log, repair, samples, int(index)))
    facts = (
        f" {plural(repair.slots, 'slot')} ({duration(repair.slots / rate)}), from {moment(log.time_s(repair.start))}"
    )
    if repair.slots > SHOWN_SLOTS:
        facts += f"; only its last {duration(SHOWN_SLOTS / rate)} are plotted"
    return html.join([tag("h3", log.pmu_names[repair.pmu], tag("small", facts)), tag("div", *figures, css="charts")])


def _chart(log: RepairLog, repair: Repair, samples: Samples, index: int) -> Markup:
    column = repair.columns[index]
    kind = Kind(log.channels.kind[column])
    rows = samples.positions - samples.positions[0]
    values, estimated, bounds, truth = series = np.full((4, rows[-1] + 1), np.nan)
    for line, array in zip(series, samples[1:], strict=True):
        line[rows] = np.nan if array is None else array[:, index]
    series[np.isinf(series)] = np.nan
    is_estimate = estimated == 1
    quantity, unit = QUANTITIES[kind]
    if log.channels.is_angle[column]:
        level = _without_rotation(values)
        values, truth, bounds = np.degrees([level, level + wrap(truth - values), bounds / 100])
    elif log.channels.is_magnitude[column]:
        bounds = bounds / 100 * np.abs(values)
        if log.is_per_unit:
            unit = "pu"
        elif (values >= KILO_FROM).any():
            values, truth, bounds = np.array([values, truth, bounds]) / 1000
            unit = f"k{unit}"

    touched = np.convolve(is_estimate, np.ones(3))[1:-1] > 0  # so that the withheld line meets the measured one
    lines = {
        "measured": np.where(is_estimate, np.nan, values),
        "estimate": np.where(is_estimate, values, np.nan),
        "bound": np.where(is_estimate, bounds, np.nan),
        "withheld": np.where(touched, truth, np.nan),
    }
    first_slot = log.calendar.slot(repair.start) + int(samples.positions[0]) - repair.start
    return charts.trace(f"{quantity}, {unit}: {log.channel_names[column]}", unit, first_slot, log.channels.rate, lines)


def _without_rotation(angles_rad: Floats) -> Floats:
    """Unwrap (slots,) and take out the mean rotation, which would hide everything else."""
    steps = wrap(np.diff(angles_rad))
    rotation = np.nanmean(steps) if np.isfinite(steps).any() else 0.0
    level = angles_rad - rotation * np.arange(len(angles_rad))
    known = ~np.isnan(level)
    level[known] = np.unwrap(level[known])
    centred: Floats = level - level[known].mean()
    return centred
