"""Accuracy of the estimates and of bad-data detection: `python -m benchmarks.accuracy [FOLDER] [--seed N]`.

Without a folder it uses the project's own 39-bus simulation. A folder holds one `.npz` per recording, with:

    rate, nominal   frames per second, and the nominal frequency in Hz
    mag, ang        (frames, phasors) magnitudes in any unit and angles in radians; NaN where missing
    kind, pmu       (phasors,) "V" or "I", and the number of each phasor's PMU, counted from 0
    freq            (frames, PMUs) in Hz; NaN where missing

`--copy` scores a poorer copy of each recording, as another PMU might have made it.
"""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pdc_filter.evaluation.accuracy import LIMIT_PERCENT, PhasorErrors, Spread, spread_by_length
from pdc_filter.evaluation.losses import Loss, add_noise
from pdc_filter.evaluation.methods import METHODS, Method
from pdc_filter.evaluation.scores import geometric_mean
from pdc_filter.evaluation.study import LOSSES, Evaluation, Plan, evaluate
from pdc_filter.evaluation.wording import figure, percent
from pdc_filter.recovery.channels import Channels, Floats, wrap

SLOW_RATE = 10
NOISE_PERCENT = 0.05
COARSE_SHARE, COARSE_STEP = 5e-4, 1e-3  # of a magnitude's median; and in radians or Hz


def slow(values: Floats, channels: Channels) -> tuple[Floats, Channels]:
    every = max(int(channels.rate // SLOW_RATE), 1)
    return values[::every], replace(channels, rate=channels.rate / every)


def noisy(values: Floats, channels: Channels) -> tuple[Floats, Channels]:
    return add_noise(values, channels, NOISE_PERCENT, np.random.default_rng(0)), channels


def coarse(values: Floats, channels: Channels) -> tuple[Floats, Channels]:
    step = np.full(len(channels), COARSE_STEP)
    step[channels.is_magnitude] = COARSE_SHARE * np.nanmedian(values[:, channels.is_magnitude], axis=0) + 1e-9
    rounded = np.round(values / step) * step
    return np.where(channels.is_angle, wrap(rounded), rounded), channels


COPIES = {copy.__name__: copy for copy in (slow, noisy, coarse)}


def load(path: Path) -> tuple[Floats, Channels]:
    with np.load(path) as data:
        order = np.argsort(data["pmu"], kind="stable")
        kind, pmu, freq = data["kind"][order], data["pmu"][order], data["freq"]
        phasors = ["".join(kind[pmu == number]) for number in range(freq.shape[1])]
        values = np.hstack([data["mag"][:, order], data["ang"][:, order], freq, np.full(freq.shape, np.nan)])
        return values, Channels.of_pmus(phasors, float(data["rate"]), float(data["nominal"]))


def recordings(paths: Iterable[Path] | None) -> Iterator[tuple[str, Floats, Channels]]:
    if paths is None:
        from captures.simulation import measure

        yield "39-bus simulation", *measure()
    for path in paths or ():
        yield path.stem, *load(path)


def print_errors(name: str, evaluation: Evaluation) -> None:
    for method in evaluation.plan.methods:
        results = [next((r for r in trial if r.method == method), None) for trial in evaluation.trials.values()]
        ratios = "".join(f"{figure(result.ratio if result else None):>17}" for result in results)
        covered = [r.overall.coverage_percent for r in results if r and r.overall.coverage_percent is not None]
        coverage = f"{min(covered):.1f}-{max(covered):.1f}%" if covered else "-"
        print(f"{name:30}{method.label:15}{ratios}{coverage:>14}", flush=True)


def describe_detection(name: str, evaluation: Evaluation) -> str:
    found = evaluation.detection
    spikes = f"{percent(found.spikes_replaced, found.spikes)} of {found.spikes}"
    return f"{name:30}{spikes:>18}{f'{found.blocks_replaced:,} of {found.blocks:,}':>28}{len(found.events):>8}"


def print_tve(title: str, errors: list[PhasorErrors]) -> None:
    """Every withheld phasor counts once, so the wide recordings weigh most."""
    joined = PhasorErrors.joined(errors)
    print(f"\n{title:30}{'phasors':>12}{'median':>10}{'99th':>10}{f'over {LIMIT_PERCENT:g}%':>10}")
    for spread in (*spread_by_length(joined).values(), Spread.of(joined)):
        gaps, over = (
            f"gaps of {spread.shortest_slots} to {spread.longest_slots} slots",
            spread.over_limit / spread.phasors,
        )
        print(f"{gaps:30}{spread.phasors:12,}{spread.median_percent:9.4f}%{spread.p99_percent:9.3f}%{over:10.2%}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, help="of .npz recordings")
    parser.add_argument("--method", action="append", choices=METHODS, help="default: osvt; may be repeated")
    parser.add_argument("--streaming", action="store_true", help="leave out the offline methods")
    parser.add_argument("--copy", choices=COPIES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    paths = options.folder and sorted(options.folder.glob("*.npz"))
    if paths == []:
        parser.error(f"there is no .npz file in {options.folder}")

    modes = (False,) if options.streaming else (False, True)
    methods = tuple(Method(name, offline) for offline in modes for name in options.method or ["osvt"])
    plan = Plan((*LOSSES, Loss("simultaneous", 50)), methods, seed=options.seed)
    print("Error over that of rotating hold (offline: of linear interpolation), and phasors within their 95% bound")
    print(f"{'recording':30}{'method':15}{''.join(f'{loss!s:>17}' for loss in plan.losses)}{'in bound':>14}")
    ratios: dict[Method, list[float]] = {method: [] for method in methods}
    detections = []
    tve: dict[str, list[PhasorErrors]] = {}
    for name, values, channels in recordings(paths):
        copy = COPIES[options.copy](values, channels) if options.copy else (values, channels)
        evaluation = evaluate(*copy, plan)
        print_errors(name, evaluation)
        detections.append(describe_detection(name, evaluation))
        for accuracy in evaluation.accuracy:
            tve.setdefault(accuracy.quantity, []).append(accuracy.errors)
        for method, found in ratios.items():
            found += evaluation.ratios(method)
    for method, found in ratios.items():
        print(
            f"{method.label}: geometric mean {figure(geometric_mean(found))}, worst {figure(max(found, default=None))}"
        )
    for quantity, errors in tve.items():
        print_tve(f"{quantity} TVE, {plan.lead.label}", errors)
    print(f"\n{'recording':30}{'spikes replaced':>18}{'undamaged blocks replaced':>28}{'events':>8}")
    print("\n".join(detections))


if __name__ == "__main__":
    main()
