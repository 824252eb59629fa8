"""`pdc-filter commission`: find what is miswired, and print the tables that mend it."""

import asyncio
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from c37118 import StreamInfo
from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.cli.commission_input import LiveSource, sample_recording, sample_sources, stream_name
from pdc_filter.cli.file_options import Number
from pdc_filter.cli.input_options import correction_options, input_options
from pdc_filter.cli.live_source import borrowed_info, is_live
from pdc_filter.cli.progress import progress_bar, say, warn
from pdc_filter.commissioning.examination import Confidence, Examination
from pdc_filter.commissioning.survey import CANNOT_KNOW, survey
from pdc_filter.commissioning.tables import table_lines
from pdc_filter.conditioning.wiring import as_sent, wiring_of
from pdc_filter.service.transports import source_endpoint

JSON_VERSION = 1
_USUAL_S = 60.0
_LONGEST_S = 600  # ten frames of each second are kept in memory
_MOST_UNCHECKED = 20


@click.command("commission", short_help="Find what is miswired, and print the settings that mend it.")
@click.argument("source", metavar="FILE-OR-URL")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--seconds", type=Number(1, _LONGEST_S), default=_USUAL_S, show_default=True, help="How much data to examine."
)
@input_options
@correction_options
def command(source: str, as_json: bool, seconds: float, input_options: InputOptions) -> None:
    """Find crossed phases, wrong ratios and other miswiring, and print the [[source.pmu]] tables that mend them.

    Give a recording, a live source such as tcp://HOST:PORT/IDCODE, or a settings file. Every source of a settings file
    is heard through the corrections that it has already. The command only listens.
    """
    with progress_bar() as progress:
        if is_live(source) or source.lower().endswith(".toml"):
            sources = _live_sources(source, input_options)
            samples, warnings = asyncio.run(sample_sources(sources, seconds, progress))
            urls = {one.name: str(replace(one.endpoint, query="")) for one in sources}
            # A source that is down has its IDCODE all the same.
            reserved = [one.endpoint.idcode or 0 for one in sources]
            reserved += [table.new_idcode or 0 for one in sources for table in one.corrections]
        else:
            recording = open_recording(source, input_options, progress)
            samples, warnings = sample_recording(recording, seconds)
            keys = {stream_name(stream): stream.key for stream in recording.streams}
            urls = {name: f"{key.transport}://{key.source}/{key.idcode}" for name, key in keys.items() if key.source}
            reserved = [key.idcode for key in keys.values()]
    exams, notes = survey(samples, reserved)
    if as_json:
        click.echo(json.dumps({"version": JSON_VERSION, "input": source} | _document(exams, notes, warnings), indent=2))
    else:
        say(_text(exams, [*notes, *warnings], urls))
    warn(warnings)


def _live_sources(source: str, options: InputOptions) -> list[LiveSource]:
    if is_live(source):
        if options != InputOptions(config_from=options.config_from):
            raise click.UsageError("a live source takes only --seconds, --config-from and --json")
        endpoint = source_endpoint(source)
        given = borrowed_info(options.config_from, endpoint.idcode) if options.config_from else None
        return [LiveSource(source.partition("?")[0], endpoint, given=given)]
    if options != InputOptions():
        raise click.UsageError("a settings file takes only --seconds and --json")
    from pdc_filter.service.resources import check_files
    from pdc_filter.service.settings import load_settings

    settings = load_settings(Path(source))
    infos = {name: StreamInfo.from_frame(frame) for name, frame in check_files(settings).items()}
    return [LiveSource(one.name, one.url, one.plan().corrections, infos.get(one.name)) for one in settings.source]


def _who(exam: Examination) -> dict[str, Any]:
    """The IDCODE is the one that a table takes: as it arrives."""
    sample = exam.sample
    identity = {"idcode": as_sent(sample.pmu).idcode, "station": str(sample.pmu.station)}
    return identity | {"source": sample.source, "block": sample.block + 1}


def _document(exams: Sequence[Examination], notes: list[str], warnings: list[str]) -> dict[str, Any]:
    return {
        "pmus": len(exams),
        "seconds": round(max(exam.sample.span_s for exam in exams), 1),
        "findings": [
            _who(exam)
            | {"kind": found.kind, "confidence": found.confidence, "channels": found.channels}
            | {"message": found.message, "mended": found.is_mended}
            for exam in exams
            for found in exam.findings
        ],
        "tables": [_who(exam) | {"toml": "\n".join(table_lines(exam)) + "\n"} for exam in exams if exam.needs_table],
        "unchecked": [_who(exam) | {"message": line} for exam in exams for line in exam.unchecked],
        "cannot_know": CANNOT_KNOW,
        "notes": notes,
        "warnings": warnings,
    }


def _text(exams: Sequence[Examination], notes: list[str], urls: dict[str, str]) -> Iterator[str]:
    """All but the tables are comments, so the whole can be saved and given to --corrections.

    Where several sources have one IDCODE, or a table goes by block, it is not plain whose that is, so each source
    gets its heading.
    """
    owners = Counter(idcode for _, idcode in {(exam.sample.source, as_sent(exam.sample.pmu).idcode) for exam in exams})
    has_blocks = any(exam.sample.is_ambiguous for exam in exams)
    unheaded = set(urls) if len(urls) > 1 and (max(owners.values()) > 1 or has_blocks) else set()
    counts = Counter(found.confidence for exam in exams for found in exam.findings)
    found_in_all = ", ".join(f"{counts[confidence]} {confidence}" for confidence in Confidence if counts[confidence])
    examined = f"{len(exams):,} PMU{'s' * (len(exams) > 1)}, {max(exam.sample.span_s for exam in exams):.0f} s"
    yield f"# {examined}. Findings: {found_in_all or 'none'}."
    yield from (f"# Note: {note}." for note in notes)
    for exam in (exam for exam in exams if exam.findings):
        yield ""
        yield f"# {_heading(exam)}"
        yield from (f"#   {found.confidence}, {found.kind}: {found.message}." for found in exam.findings)
        if exam.needs_table:
            if wiring_of(exam.sample.pmu):
                yield "# This table takes the place of the one that it has."
            if (name := exam.sample.source) in unheaded:
                unheaded.remove(name)
                yield from ("[[source]]  # as you have it already", f"name = {json.dumps(name, ensure_ascii=False)}")
                yield f"url = {json.dumps(urls[name], ensure_ascii=False)}"
            yield from table_lines(exam)
    unchecked = [f"#   {_heading(exam)}: {line}." for exam in exams for line in exam.unchecked]
    if unchecked:
        yield from ("", "# Not checked:", *unchecked[:_MOST_UNCHECKED])
    if unchecked[_MOST_UNCHECKED:]:
        yield f"#   and {len(unchecked) - _MOST_UNCHECKED:,} more, which --json lists."
    yield from ("", "# The data cannot show:", *(f"#   {line}." for line in CANNOT_KNOW))


def _heading(exam: Examination) -> str:
    return "{station} (IDCODE {idcode}), block {block} of {source}".format(**_who(exam))
