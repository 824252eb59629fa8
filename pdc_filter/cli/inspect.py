"""`pdc-filter inspect`: what a recording or a live source holds."""

import asyncio
import json
from pathlib import Path

import click

from c37118.capture import detect_format
from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.archive.inspection.survey import Report, survey_configurations, survey_recording
from pdc_filter.cli.file_options import Number
from pdc_filter.cli.input_options import input_options
from pdc_filter.cli.inspect_live import survey_source
from pdc_filter.cli.inspect_text import show
from pdc_filter.cli.live_source import is_live
from pdc_filter.cli.progress import progress_bar, warn
from pdc_filter.errors import PdcFilterError

JSON_VERSION = 1
_LIVE_S = 5.0
_MAX_LIVE_S = 86_400


@click.command("inspect")
@click.argument("source", metavar="FILE-OR-URL")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with every PMU and channel.")
@click.option("--all", "in_full", is_flag=True, help="List every PMU and channel, however many there are.")
@click.option(
    "--seconds",
    type=Number(0, _MAX_LIVE_S, min_open=True),
    metavar="SECONDS",
    help=f"Live sources: how long to listen.  [default: {_LIVE_S:g}]",
)
@input_options
def command(source: str, as_json: bool, in_full: bool, seconds: float | None, input_options: InputOptions) -> None:
    """Show streams, channels, rate, gaps and STAT counts.

    Give a capture, a table or a COMTRADE record; a folder of them, or an archive; or a live source such as tcp://HOST:PORT/IDCODE.
    """
    if is_live(source):
        if input_options != InputOptions(config_from=input_options.config_from):
            raise click.UsageError("a live source takes only --seconds, --config-from, --all and --json")
        report = asyncio.run(survey_source(source, seconds or _LIVE_S, input_options.config_from))
    elif seconds is not None:
        raise click.UsageError("--seconds is for live sources, and --since and --until are for files")
    else:
        report = _survey_file(Path(source), input_options)
    if as_json:
        click.echo(json.dumps({"version": JSON_VERSION, "input": source} | report, indent=2))
    else:
        show(source, report, in_full)
    warn(report["warnings"])


def _survey_file(path: Path, options: InputOptions) -> Report:
    with progress_bar() as progress:
        try:
            recording = open_recording(path, options, progress)
        except PdcFilterError:
            kind = path.is_file() and not options.selection and detect_format(path)
            if not kind or not (streams := survey_configurations(path)):
                raise
            return {"format": kind, "understood": [], "warnings": [f"{path} has no data frames"], "streams": streams}
        streams = survey_recording(recording)
    return {
        "format": recording.format,
        "understood": recording.describe(),
        "warnings": recording.warnings,
        "streams": streams,
    }
