"""`pdc-filter quality`: how complete each PMU's data was, day by day."""

from pathlib import Path

import click

from pdc_filter.archive import InputOptions
from pdc_filter.archive.staging import require_writable, staged
from pdc_filter.cli.file_options import PATH, Number
from pdc_filter.cli.input_options import input_options
from pdc_filter.cli.progress import progress_bar, say, warn
from pdc_filter.errors import PdcFilterError


@click.command("quality", short_help="Report each PMU's availability, day by day.")
@click.argument("source", metavar="INPUT", type=PATH)
@click.option("-o", "--output", type=PATH, help="A .csv, .json, .html or .txt file.  [default: print text]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")
@click.option(
    "--target",
    type=Number(0, 100),
    default=99.0,
    show_default=True,
    metavar="PERCENT",
    help="The availability to meet.",
)
@input_options
def command(source: Path, output: Path | None, as_json: bool, target: float, input_options: InputOptions) -> None:
    """Count each PMU's good, lost and flagged data by day, in an archive, a folder or a file."""
    from pdc_filter.archive.quality import counting, forms, page, table

    writers = {".txt": forms.as_text, ".csv": forms.as_csv, ".json": forms.as_json, ".html": page.as_page}
    suffix = output.suffix.lower() if output else ".json" if as_json else ".txt"
    if suffix not in writers:
        raise PdcFilterError(f"cannot write a report as {output}; end the name in .csv, .json, .html or .txt")
    if as_json and suffix != ".json":
        raise click.UsageError("--json is for printing; with -o, the extension sets the form")
    require_writable(filter(None, [output]), [source])
    with progress_bar() as progress:
        counts = counting.count(source, input_options, progress)
        report = table.add_up(counts, source, input_options.selection)
    text = writers[suffix](report, target)
    warn(counts.warnings)
    if output is None:
        click.echo(text, nl=False)
        return
    with staged(output) as part:
        part.write_bytes(text.encode("utf-8", "replace"))
    say([forms.verdict(report, target), f"wrote {output}"])
