"""`pdc-filter convert`."""

from pathlib import Path

import click

from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.archive.conversion import convert
from pdc_filter.archive.formats.registry import target_named
from pdc_filter.cli.file_options import PATH, announce, output_options
from pdc_filter.cli.input_options import correction_options, input_options
from pdc_filter.cli.progress import progress_bar, say, warn


@click.command("convert")
@click.argument("source", metavar="INPUT", type=PATH)
@output_options("The file to write; its extension sets the format.")
@input_options
@correction_options
def command(source: Path, output: Path, variant: str | None, input_options: InputOptions) -> None:
    """Write a recording in another format, estimating nothing."""
    target = target_named(output, variant)
    with progress_bar() as progress:
        recording = open_recording(source, input_options, progress)
        announce(Path(source.name), recording.describe())
        warnings = convert(recording, target)
    warn(warnings)
    say([f"wrote {output}"])
