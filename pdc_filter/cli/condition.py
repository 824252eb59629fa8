"""`pdc-filter condition`."""

from pathlib import Path

import click

from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.archive.formats.registry import target_named
from pdc_filter.archive.repair.condition import CausalPlan, condition
from pdc_filter.cli.file_options import PATH, Number, Report, announce, output_options, repair_options, show
from pdc_filter.cli.input_options import correction_options, input_options
from pdc_filter.cli.progress import progress_bar, say
from pdc_filter.conditioning.plan import RepairPlan
from pdc_filter.recovery.model import METHODS

_LONGEST_GAP_S = 300
_LONGEST_WAIT_MS = 60_000


@click.command("condition")
@click.argument("source", metavar="INPUT", type=PATH)
@output_options("The file to write; its extension sets the format.")
@repair_options(
    METHODS,
    _LONGEST_GAP_S,
    gap_help="Fill this much of each gap.",
    tve_help="Stop filling where the 95% error bound passes this.  [default: 1, past --max-gap]",
)
@click.option(
    "--wait-ms",
    type=Number(0, _LONGEST_WAIT_MS),
    metavar="MS",
    help="Follow a pcap's arrival times, as a live output with this wait would have.",
)
@input_options
@correction_options
def command(
    source: Path,
    output: Path,
    variant: str | None,
    max_gap_s: float,
    method: str,
    replace_suspect: bool,
    pass_codes: frozenset[int],
    estimate_code: int,
    report: Path | None,
    max_outage_s: float,
    max_tve: float | None,
    wait_ms: float | None,
    input_options: InputOptions,
) -> None:
    """Run a recording through the live filter's engine. Estimates use only the past."""
    target = target_named(output, variant)
    repair = RepairPlan(method, max_gap_s, max_tve, replace_suspect, max_outage_s=max_outage_s)
    plan = CausalPlan(repair, pass_codes, wait_ms, estimate_code)
    with progress_bar() as progress:
        recording = open_recording(source, input_options, progress)
        page = Report(report, recording.files) if report else None
        announce(Path(source.name), recording.describe())
        summary = condition(recording, target, plan, page)
        if page:
            page.write(f"{source.name}, conditioned", [summary])
    show(summary)
    say(f"wrote {path}" for path in (output, report) if path)
