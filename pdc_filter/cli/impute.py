"""`pdc-filter impute`."""

from collections.abc import Sequence
from pathlib import Path

import click

from pdc_filter.archive import InputOptions
from pdc_filter.archive.repair.impute import Batch, FileResult, find_inputs, start_workers
from pdc_filter.archive.repair.impute.windows import OfflinePlan
from pdc_filter.cli.file_options import PATH, Report, announce, output_options, repair_options, show
from pdc_filter.cli.input_options import correction_options, input_options
from pdc_filter.cli.progress import progress_bar, say, warn
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.offline import METHODS

_LONGEST_GAP_S = 3600


@click.command("impute")
@click.argument("sources", metavar="INPUT...", type=PATH, nargs=-1, required=True)
@output_options("The file to write, whose extension sets the format; or a folder, for a file per input.")
@repair_options(
    METHODS,
    _LONGEST_GAP_S,
    gap_help="Leave longer gaps empty, and list them.",
    tve_help="The limit on the 95% error bound, for --max-outage.  [default: 1]",
)
@click.option("--denoise", is_flag=True, help="Also replace the measured values, marking them.")
@click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes to use.  [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="Estimate on this Dask cluster.")
@input_options
@correction_options
def command(
    sources: Sequence[Path],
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
    denoise: bool,
    jobs: int | None,
    scheduler: str | None,
    input_options: InputOptions,
) -> None:
    """Fill the gaps in files or folders, using both sides of each gap and the other PMUs."""
    if jobs and scheduler:
        raise PdcFilterError("a cluster has its own workers; give --jobs or --scheduler, not both")
    if max_tve and not max_outage_s:
        raise PdcFilterError("--max-tve limits what --max-outage fills; give both, or neither")
    plan = OfflinePlan(
        method,
        max_gap_s,
        denoise,
        replace_suspect,
        pass_codes,
        report is not None,
        max_outage_s,
        max_tve,
        estimate_code,
    )
    inputs = find_inputs(sources, output, bool(input_options.selection))
    page = Report(report, [file for source in inputs for file in source.files]) if report else None
    results: list[FileResult] = []
    try:
        with progress_bar() as progress, start_workers(jobs, scheduler) as workers:
            batch = Batch(inputs, input_options, plan, workers, variant, progress, page, announce)
            if page:
                batch.on_file = page.begin
            results += batch.run(output)
            summaries = [result.summary for result in results if result.summary]
            is_report_kept = not summaries and report is not None and report.exists()
            if page and not is_report_kept:
                title = f"{sources[0].resolve().name}{' and others' * (len(sources) > 1)}, imputed"
                page.write(title, summaries, [*_not_covered(results), *batch.warnings])
    finally:  # an interrupted run still says what it finished
        _show(results)
    warn(batch.warnings)
    if is_report_kept:
        say([f"kept {report}, as no file was written in this run"])
    elif page:
        if not all(result.summary for result in results):
            warn(["the report covers only the files that were written in this run"])
        say([f"wrote {report}"])
    _refuse_failures(results)


def _show(results: Sequence[FileResult]) -> None:
    for result in sorted(results, key=lambda result: result.output):
        if result.summary:
            show(result.summary)
            say([f"wrote {result.output}"])
        elif result.problem is None:
            say([f"kept {result.output}, which was already finished"])


def _not_covered(results: Sequence[FileResult]) -> list[str]:
    return [
        f"not repaired: {result.problem}" if result.problem else f"not on this page: {result.output}, finished earlier"
        for result in results
        if not result.summary
    ]


def _refuse_failures(results: Sequence[FileResult]) -> None:
    problems = [result.problem for result in results if result.problem]
    warn(problems[1:])
    if problems:
        count = f" ({len(problems)} of {len(results)} files were not repaired)" * (len(results) > 1)
        raise PdcFilterError(problems[0] + count)
