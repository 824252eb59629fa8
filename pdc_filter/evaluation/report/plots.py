"""The longest repairs, plotted: magnitude, angle and frequency around each."""

import numpy as np

from pdc_filter.evaluation.report import html
from pdc_filter.evaluation.report.html import Markup, tag
from pdc_filter.evaluation.report.log import RepairLog
from pdc_filter.evaluation.report.longest import Repair, Samples
from pdc_filter.evaluation.report.svg import Chart, linear_axis
from pdc_filter.evaluation.wording import duration, plural
from pdc_filter.recovery.channels import Floats, Kind, wrap

PANELS = ((Kind.V_MAG, Kind.I_MAG), (Kind.V_ANGLE, Kind.I_ANGLE), (Kind.FREQ, Kind.DFREQ))
CAPTIONS = {
    Kind.V_MAG: "Voltage magnitude",
    Kind.I_MAG: "Current magnitude",
    Kind.V_ANGLE: "Voltage angle less its mean rotation, degrees",
    Kind.I_ANGLE: "Current angle less its mean rotation, degrees",
    Kind.FREQ: "Frequency, Hz",
    Kind.DFREQ: "Rate of change of frequency, Hz/s",
}
DOTTED_SLOTS = 12  # a repair this short is drawn point by point
BAND_REACH = 2.0  # the axis stretches to show the bound, but to no more than this many times the range of the values


def repair_plots(log: RepairLog, introduction: str) -> Markup:
    """The section, or nothing if nothing was repaired."""
    repairs = [(repair, repair.samples) for repair in log.longest_repairs() if repair.samples]
    if not repairs:
        return Markup()
    keys = [("measured", "measured"), ("estimate", "estimate")]
    if any(_known(samples.bounds) for _, samples in repairs):
        keys.append(("band", "95% error bound"))
    if any(_known(samples.truth) for _, samples in repairs):
        keys.append(("truth", "withheld measurement"))
    return html.section("Longest repairs", introduction, html.legend(keys), *(_repair(log, *pair) for pair in repairs))


def _known(array: Floats | None) -> bool:
    return array is not None and bool(np.isfinite(array).any())


def _repair(log: RepairLog, repair: Repair, samples: Samples) -> Markup:
    kinds, rate = log.channels.kind[repair.columns], log.channels.rate
    estimates = samples.estimated[(samples.positions >= repair.start) & (samples.positions < repair.stop)].sum(axis=0)
    charts = []
    for panel in PANELS:
        choices = np.flatnonzero(np.isin(kinds, panel) & (estimates > 0))
        if len(choices):
            index = choices[np.lexsort((kinds[choices], -estimates[choices]))[0]]
            charts.append(_chart(log, repair, samples, int(index)))
    facts = f" {plural(repair.slots, 'slot')} ({duration(repair.slots / rate)}), at {duration(repair.start / rate)}"
    return html.join([tag("h3", log.pmu_names[repair.pmu], tag("small", facts)), tag("div", *charts, css="charts")])


def _chart(log: RepairLog, repair: Repair, samples: Samples, index: int) -> Markup:
    column = repair.columns[index]
    kind = Kind(log.channels.kind[column])
    rows = samples.positions - samples.positions[0]
    values, estimated, bounds, truth = series = np.full((4, rows[-1] + 1), np.nan)
    for line, array in zip(series, samples[1:], strict=True):
        line[rows] = np.nan if array is None else array[:, index]
    series[np.isinf(series)] = np.nan
    is_estimate = estimated == 1
    if log.channels.is_angle[column]:
        level = _without_rotation(values)
        values, truth, bounds = np.degrees([level, level + wrap(truth - values), bounds / 100])
    elif log.channels.is_magnitude[column]:
        bounds = bounds / 100 * np.abs(values)

    seconds = (samples.positions[0] + np.arange(len(values)) - repair.start) / log.channels.rate
    touched = np.convolve(is_estimate, np.ones(3))[1:-1] > 0  # so that the lines meet
    truth = np.where(touched, truth, np.nan)
    bounds = np.where(is_estimate, bounds, np.where(touched & _known(bounds[is_estimate]), 0.0, np.nan))
    shown = np.r_[values, truth]
    reach = np.minimum(bounds, (BAND_REACH - 1) * (np.nanmax(shown) - np.nanmin(shown)))
    y_axis = linear_axis(np.r_[shown, values - reach, values + reach])
    caption = f"{CAPTIONS[kind]}: {log.channel_names[column]}"
    chart = Chart(caption, linear_axis(seconds), y_axis, "seconds from the start of the repair")
    chart.band(seconds, values - bounds, values + bounds, "band")
    chart.line(seconds, truth, "truth")
    chart.line(seconds, np.where(touched, values, np.nan), "estimate")
    chart.line(seconds, np.where(is_estimate, np.nan, values), "measured")
    if repair.slots <= DOTTED_SLOTS:
        chart.dots(seconds, np.where(is_estimate, values, np.nan), "estimate")
    return chart.figure()


def _without_rotation(angles_rad: Floats) -> Floats:
    """Unwrap (slots,) and take out the mean rotation, which would hide everything else."""
    steps = wrap(np.diff(angles_rad))
    rotation = np.nanmean(steps) if np.isfinite(steps).any() else 0.0
    level = angles_rad - rotation * np.arange(len(angles_rad))
    known = ~np.isnan(level)
    level[known] = np.unwrap(level[known])
    centred: Floats = level - level[known].mean()
    return centred
