"""`pdc-filter journal`: list what the filter changed, and undo it."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pdc_filter.archive.selection import Selection
from pdc_filter.cli.input_options import selection_options, utc_time
from pdc_filter.cli.progress import progress_bar, say, warn
from pdc_filter.errors import PdcFilterError

if TYPE_CHECKING:
    from pdc_filter.service.journal import Reader
    from pdc_filter.service.journal.restore import Counts

_JOURNAL = click.argument("journal", type=click.Path(exists=True, path_type=Path))
_FORMATS = {".pmucapture": "raw", ".pcap": "pcap", ".pcapng": "pcapng"}
_ROW = "{:<27}  {:<12}  {:<22}  {:<12}  {:>5}  {:<16}  {:>7}  {}"


def _utc_time(context: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    from pdc_filter.service.journal.records import format_time

    moment = utc_time(context, parameter, text)
    return format_time(moment) if moment else None


@click.group()
def command() -> None:
    """List or undo the substitutions of a running filter."""


@command.command("list")
@_JOURNAL
@click.option("--since", metavar="TIME", callback=_utc_time, help="From this ISO time, UTC unless it says otherwise.")
@click.option("--until", metavar="TIME", callback=_utc_time, help="Before this time.")
@click.option("--source", metavar="NAME", help="Only this source.")
@click.option("--name", metavar="OUTPUT", help="Only this output.")
@click.option("--pmu", type=int, metavar="IDCODE", help="Only this PMU.")
@click.option("--json", "as_json", is_flag=True, help="Whole records, with the original bytes, one to a line.")
def list_records(
    journal: Path,
    since: str | None,
    until: str | None,
    source: str | None,
    name: str | None,
    pmu: int | None,
    as_json: bool,
) -> None:
    """Show each substitution, late frame and stray in JOURNAL, a folder or one of its files."""
    from pdc_filter.service.journal import Reader
    from pdc_filter.service.logs import printable

    reader = Reader(journal)
    next(iter(reader), None)  # so that a file which is no journal is refused before the heading
    if not as_json:
        click.echo(_ROW.format("TIME", "OUTPUT", "SOURCE", "REASON", "PMU", "STATION", "TVE %", "CHANNELS"))
    for record in reader:
        if (
            record["kind"] in ("output", "rounding")
            or (since and record["time"] < since)
            or (until and record["time"] >= until)
        ):
            continue
        if (source and record.get("source", source) != source) or (name and record.get("output", name) != name):
            continue
        if pmu is None or _narrow_to(pmu, record):
            click.echo(json.dumps(record) if as_json else "\n".join(map(printable, _rows(record))))
    _warn_of_damage(reader)


def _narrow_to(pmu: int, record: dict[str, Any]) -> bool:
    """Whether the record may concern the PMU. A substitution loses its other blocks."""
    if record["kind"] == "substitution":
        record["blocks"] = [block for block in record["blocks"] if block["pmu"] == pmu]
        return bool(record["blocks"])
    return record["kind"] != "late" or any(idcode == pmu for idcode, _ in record["pmus"])


def _rows(record: dict[str, Any]) -> Iterator[str]:
    start = record["time"], record.get("output", "-"), record.get("source", "-")
    for block in record.get("blocks", ()):
        bound = "-" if block["bound_tve"] is None else f"{block['bound_tve']:.3f}"
        yield _ROW.format(*start, block["reason"], block["pmu"], block["station"], bound, ", ".join(block["channels"]))
    if record["kind"] == "late":
        yield _ROW.format(*start, "late", *"---", "(forwarded)" if record["forwarded"] else "(kept here only)")
    elif record["kind"] == "stray":
        yield _ROW.format(*start, "stray", *"---", f"({record['cause']})")
    elif record["kind"] == "dropped":
        yield _ROW.format(*start, "dropped", *"---", f"({record['records']} records lost to a full or slow disk)")


def _warn_of_damage(reader: "Reader") -> None:
    if reader.damaged:
        warn([f"skipped {reader.damaged} journal lines that were cut short or damaged"])


@command.command()
@_JOURNAL
@click.argument("recording", type=click.Path(exists=True, path_type=Path))
@click.option(
    "-o",
    "--output",
    "destination",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The file to write: .PmuCapture, .pcap or .pcapng.",
)
@click.option("--stream", metavar="IDCODE", help="The stream to restore, if the recording has several.")
@selection_options
def restore(journal: Path, recording: Path, destination: Path, stream: str | None, selection: Selection) -> None:
    """Give back the original stream from JOURNAL and a RECORDING of one output: a capture, a folder or an archive.

    --name also says which output was recorded, if its IDCODE does not tell.
    """
    from c37118.capture import CaptureFormat, CaptureWriter
    from pdc_filter.archive import InputOptions, open_recording
    from pdc_filter.archive.formats.capture.cut import chosen_pmus
    from pdc_filter.archive.staging import require_writable, staged
    from pdc_filter.history.layout import is_archive, stream_names
    from pdc_filter.service.journal import Reader, Restorer

    if destination.suffix.lower() not in _FORMATS:
        raise PdcFilterError(f"cannot write {destination.name}; end the name in .PmuCapture, .pcap or .pcapng")
    if selection.source is not None:
        raise click.UsageError(
            "a source's own frames need no restoring; give --name OUTPUT, or use 'pdc-filter convert'"
        )
    name, archived = selection.output, None
    if is_archive(recording):
        outputs = stream_names(recording, "output")
        if name is None and len(outputs) != 1:
            raise PdcFilterError(f"{recording} has {len(outputs)} outputs; choose one that is archived, with --name")
        name = archived = name or outputs[0]
    whole_frames = replace(selection, pmus=frozenset(), output=archived)  # the journal knows them only so
    reader, kind = Reader(journal), CaptureFormat(_FORMATS[destination.suffix.lower()])
    with progress_bar() as progress:
        opened = open_recording(recording, InputOptions(stream, selection=whole_frames), progress)
        require_writable([destination], [journal, *opened.files])
        if opened.format not in set(CaptureFormat):
            raise PdcFilterError(f"{recording.name} is not a capture; give the frames that the output sent")
        recorded = opened.one_stream()
        with (
            Restorer(reader, recorded.key.idcode, name) as restorer,
            staged(destination) as part,
            part.open("wb") as file,
        ):
            writer = CaptureWriter(file, kind)
            restored = ((entry.time_s, raw) for entry in recorded.frames() for raw in restorer.restore(entry.frame))
            for time_s, raw in chosen_pmus(restored, selection, recording):
                writer.write(recorded.key, time_s, raw)
    _report(destination, restorer.counts)
    warn(opened.warnings)
    _warn_of_damage(reader)


def _report(destination: Path, counts: "Counts") -> None:
    frames = f"{counts.unchanged} frames unchanged, {counts.restored} restored, {counts.removed} removed as never sent"
    say([f"{destination}: {frames}; {counts.late} late frames and {counts.strays} strays put back"])
    if counts.uncorrected:
        say([f"standing corrections were undone in {counts.uncorrected} frames"])
    if counts.rounded:
        warn([f"{counts.rounded} frames are right only to within rounding, as the journal lacks their records"])
    if counts.unexplained:
        warn([f"{counts.unexplained} frames are marked as modified, are not in the journal, and were left as they are"])
