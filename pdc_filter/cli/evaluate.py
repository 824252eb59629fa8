"""`pdc-filter evaluate`: how good would the estimates be on this recording?"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table

from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.cli.evaluate_live import record_source
from pdc_filter.cli.file_options import Number, require_page
from pdc_filter.cli.input_options import input_options
from pdc_filter.cli.live_source import is_live
from pdc_filter.cli.method_help import describe_methods
from pdc_filter.cli.progress import progress_bar, say, warn
from pdc_filter.evaluation import answer, summary
from pdc_filter.evaluation.excerpt import USUAL_SLOTS, Excerpt, slots_for_outages, slots_to_use, take_excerpt
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.methods import METHODS, Method
from pdc_filter.evaluation.report.scores import write_evaluation_report
from pdc_filter.evaluation.study import LOSSES, Evaluation, Plan, evaluate
from pdc_filter.recovery.finishing.limits import LONGEST_OUTAGE_S

_PIPED_WIDTH = 200  # so that a table in a file is never wrapped
_PROSE_WIDTH = 100


@click.command("evaluate", short_help="Measure how good the estimates would be on a recording.")
@click.argument("source", metavar="FILE-OR-URL")
@click.option("--report", type=click.Path(dir_okay=False, path_type=Path), metavar="FILE.html", help="Write a report.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
@click.option(
    "--loss",
    "losses",
    multiple=True,
    metavar="MODEL:AMOUNT",
    help="random:N%, simultaneous:N%, bursts:SECONDS or blackouts:SECONDS; may be repeated. "
    f"[default: {', '.join(loss.spelt for loss in LOSSES)}]",
)
@click.option("--noise", type=Number(0, 20), default=0.0, metavar="PERCENT", help="Add noise to what the methods see.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Withhold other samples.")
@click.option(
    "--method",
    "methods",
    multiple=True,
    type=click.Choice(METHODS),
    help=f"{describe_methods(METHODS)} May be repeated. [default: all]",
)
@click.option("--offline", is_flag=True, help="Also run each method as `impute` does, looking ahead.")
@click.option("--rows", "-L", type=click.IntRange(2, 100), metavar="L", help="paper and hankel: rows of the matrix.")
@click.option("--window", "-T", type=click.IntRange(3, 54_000), metavar="T", help="paper and hankel: slots in it.")
@click.option("--single-channel", is_flag=True, help="paper and hankel: a matrix for each channel.")
@click.option(
    "--max-gap",
    type=Number(0, 600, min_open=True),
    default=2.0,
    show_default=True,
    metavar="SECONDS",
    help="Score no longer gap.",
)
@click.option(
    "--max-outage",
    type=Number(0, LONGEST_OUTAGE_S),
    default=0.0,
    metavar="SECONDS",
    help="Also withhold each PMU for this long, and say how long the others could stand in for it.",
)
@click.option("--max-tve", type=Number(0, min_open=True), metavar="PERCENT", help="The limit for that.  [default: 1]")
@click.option("--skip", type=Number(0), default=0.0, metavar="SECONDS", help="Start this far into the recording.")
@click.option(
    "--seconds",
    type=Number(0, min_open=True),
    metavar="SECONDS",
    help=f"Use this much of it. [default: {USUAL_SLOTS} slots, fewer with many channels]",
)
@input_options
def command(source: str, report: Path | None, as_json: bool, input_options: InputOptions, **options: Any) -> None:
    """Withhold samples from a recording, estimate them, and give the errors against the 1% TVE limit.

    Suggests settings, and compares the methods with simple predictors. Also counts the injected spikes, and the
    undamaged blocks, that --replace-suspect would replace. A live source, such as tcp://HOST:PORT/IDCODE, is first
    recorded for --seconds.
    """
    plan = _plan(options)
    if report:
        require_page(report, [])  # before a live source is listened to
    if is_live(source):
        name, recording = (
            source.partition("?")[0],
            record_source(source, input_options, options["seconds"], options["skip"]),
        )
    else:
        name, recording = Path(source).name, open_recording(source, input_options)
        recording.require_plausible()
    if report:
        require_page(report, recording.files)
    stream = recording.one_stream()
    catalog, channels = stream.catalog, stream.catalog.channels

    def take(slots: int) -> Excerpt:
        chunks = ((chunk.slots, np.where(chunk.estimated, np.nan, chunk.values)) for chunk in stream.chunks())
        return take_excerpt(chunks, channels.rate, slots, options["skip"])

    excerpt, longer = take(slots_to_use(channels, options["seconds"])), None
    if plan.max_outage_s and not options["seconds"]:
        longer = take(slots_for_outages(channels, plan.max_outage_s)).values

    warn(recording.warnings)
    cut_notes = [summary.cut_note(excerpt, channels.rate)] if excerpt.is_cut else []
    say(cut_notes, err=True)
    with progress_bar() as progress:
        evaluation = evaluate(excerpt.values, channels, plan, lambda share: progress("evaluating", share), longer)

    if report:
        title = f"Evaluation of {name}" + (f", from {excerpt.start_s:g} s" if excerpt.start_s else "")
        names = catalog.pmu_names, catalog.channel_names
        write_evaluation_report(report, title, evaluation, *names, excerpt.first_slot, cut_notes + recording.warnings)
    if as_json:
        data = summary.as_data(evaluation, catalog.pmu_names) | {"start_s": excerpt.start_s, "cut": excerpt.is_cut}
        click.echo(json.dumps(data, indent=2, allow_nan=False))
    else:
        _print_text(evaluation, catalog.pmu_names)
    say([f"wrote {report}"] if report else [], err=True)


def _plan(options: dict[str, Any]) -> Plan:
    methods = tuple(
        Method(name, offline, options["rows"], options["window"], options["single_channel"])
        for offline in (False, True)[: 1 + options["offline"]]
        for name in dict.fromkeys(options["methods"] or METHODS)
    )
    losses = tuple(dict.fromkeys(map(Loss.parse, options["losses"]))) or LOSSES
    return Plan(
        losses,
        methods,
        options["noise"],
        options["max_gap"],
        options["seed"],
        long_gaps=not options["losses"],
        max_outage_s=options["max_outage"],
        max_tve=options["max_tve"],
    )


def _print_text(evaluation: Evaluation, pmu_names: Sequence[str]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    prose_width = min(console.width, _PROSE_WIDTH)
    console.print(summary.scope(evaluation))
    console.print(f"\n{answer.verdict(evaluation)}", style="bold", soft_wrap=True)
    say([answer.worst_case(evaluation, pmu_names)])
    for table in summary.answer_tables(evaluation):
        _print_table(console, table)
    if evaluation.stand_ins:
        _print_table(console, summary.stand_in_table(evaluation.stand_ins, pmu_names))
    console.print(f"\n{summary.terms(evaluation.plan.lead)}", width=prose_width)
    if evaluation.applications:
        console.print(f"\n{summary.APPLICATIONS_NOTE}", width=prose_width)
    console.print(f"\nThe rest compares the methods by their mean errors. {summary.RATIO_NOTE}", width=prose_width)
    for table in summary.detail_tables(evaluation):
        _print_table(console, table)
    # By now the answer has scrolled off a terminal.
    settings = " ".join(each.setting for each in answer.suggestions(evaluation) if each.value is not None)
    console.print(f"\n{answer.verdict(evaluation)}", style="bold", soft_wrap=True)
    console.print(f"Suggested: {settings or 'the defaults'}", soft_wrap=True)


def _print_table(console: Console, table: summary.Table) -> None:
    first, *rest = table.headings
    columns = [Column(heading, justify="left" if table.is_prose else "right") for heading in rest]
    shown = Table(Column(first, no_wrap=True), *columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in table.rows:
        shown.add_row(*row)
    console.print(f"\n{table.title}", style="bold")
    console.print(shown, width=min(console.width, _PROSE_WIDTH) if table.is_prose else None)
