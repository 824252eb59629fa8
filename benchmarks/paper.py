"""Reproduce the paper's experiments: `python -m benchmarks.paper [--runs N] [--plots FOLDER]`.

It prints each result as a Markdown table. The plots in docs/paper.md come from `--plots docs/images`.
"""

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.paper_experiments import OFFLINE, ONLINE, SCORES, Experiments, Sweep
from captures.simulation import DURATION_S, FAULT_S, RECLOSE_S, SECOND_FAULT_S
from pdc_filter.recovery.channels import Ints

EVENTS_S = {"fault and trip": FAULT_S, "reclose": RECLOSE_S, "second fault": SECOND_FAULT_S}
STYLES = {
    "Page": ("#0072b2", "o"),
    "Hankel, T = 10": ("#56b4e9", "v"),
    "Hankel": ("#009e73", "^"),
    "Rotating hold": ("#666666", "s"),
    "Linear": ("#666666", "s"),
    "Default": ("#d55e00", "D"),
}


def print_table(title: str, sweep: Sweep) -> None:
    print(f"\n{title}. {sweep.label}: {' / '.join(f'{setting:g}' for setting in sweep.settings)}\n")
    print(f"| Method | {' | '.join(SCORES)} |\n|{'---|' * (1 + len(SCORES))}")
    for name, errors in sweep.errors.items():
        cells = (" / ".join(_two_digits(error) for error in score) for score in errors.T)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.0f}" if number >= 10 else f"{number:#.2g}".rstrip(".")


def print_ranks(ranks: dict[str, Ints], rate: float) -> None:
    print("\nRetained rank: its median before the first fault, and its highest in the second after each event\n")
    print(f"| Matrix | quiet | {' | '.join(EVENTS_S)} |\n|{'---|' * (2 + len(EVENTS_S))}")
    for name, rank in ranks.items():
        age = DURATION_S - np.arange(len(rank))[::-1] / rate - np.array([*EVENTS_S.values()])[:, None]
        peaks = " | ".join(str(rank[(since >= 0) & (since < 1)].max()) for since in age)
        print(f"| {name} | {np.median(rank[age[0] < 0]):g} | {peaks} |")


def plot_sweeps(path: Path, sweeps: list[Sweep]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    for row, sweep in zip(figure.subplots(len(sweeps), len(SCORES)), sweeps, strict=True):
        for index, (axes, score) in enumerate(zip(row, SCORES, strict=True)):
            for name, errors in sweep.errors.items():
                colour, marker = next(style for start, style in STYLES.items() if name.startswith(start))
                axes.semilogy(sweep.settings, errors[:, index], color=colour, marker=marker, label=name)
            axes.set(xlabel=sweep.label, ylabel=score, xticks=sweep.settings)
            axes.grid(alpha=0.3, which="both")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)


def plot_ranks(path: Path, ranks: dict[str, Ints], rate: float) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.5), layout="constrained")
    for axes, (name, rank) in zip(figure.subplots(len(ranks), sharex=True, sharey=True), ranks.items(), strict=True):
        for time_s in EVENTS_S.values():
            axes.axvline(time_s, color="#999999", linestyle=":")
        axes.step(DURATION_S - np.arange(len(rank))[::-1] / rate, rank, color=STYLES[name][0])
        axes.set(ylabel=f"Rank, {name}", yticks=range(1, 6), ylim=(0.5, 5.5))
    for event, time_s in EVENTS_S.items():
        figure.axes[0].annotate(f"{event} ", (time_s, 4.5), ha="right")
    figure.axes[-1].set_xlabel("Time, s")
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=3, help="per point; the paper takes the median of 20")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="where to write paper-*.png")
    options = parser.parse_args(arguments)
    if options.runs < 1:
        parser.error("--runs must be 1 or more")
    if options.plots:
        options.plots.mkdir(parents=True, exist_ok=True)
    experiments = Experiments(options.runs)
    with threadpool_limits(1):
        for title, methods in (("Online", ONLINE), ("Offline", OFFLINE)):
            sweeps = [experiments.by_drop_rate(methods), experiments.by_noise(methods)]
            for sweep in sweeps:
                print_table(title, sweep)
            if options.plots:
                plot_sweeps(options.plots / f"paper-{title.lower()}.png", sweeps)
        ranks = {"Page": experiments.ranks(hankel=False), "Hankel": experiments.ranks(hankel=True)}
    print_ranks(ranks, experiments.channels.rate)
    if options.plots:
        plot_ranks(options.plots / "paper-rank.png", ranks, experiments.channels.rate)


if __name__ == "__main__":
    main()
