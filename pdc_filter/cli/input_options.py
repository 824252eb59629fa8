"""The options that say how to read a recording, for every command that reads one."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from pdc_filter.archive import InputOptions
from pdc_filter.archive.selection import Selection
from pdc_filter.cli.table_options import table_options

__all__ = ["correction_options", "input_options", "selection_options", "utc_time"]

_STREAM = click.option("--stream", metavar="IDCODE", help="Captures: read only this stream.")
_CONFIG_FROM = click.option(
    "--config-from",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Captures: take a missing configuration frame from this one.",
)


def utc_time(_context: click.Context, _parameter: click.Parameter, text: str | None) -> datetime | None:
    """A click callback for an ISO time, which is UTC unless it says otherwise."""
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise click.BadParameter(f"{text!r} is not a time such as 2025-03-01T14:30:00") from None


def _idcodes(_context: click.Context, _parameter: click.Parameter, texts: tuple[str, ...]) -> frozenset[int]:
    words = [word.strip() for text in texts for word in text.split(",")]
    for word in (word for word in words if not (word.isascii() and word.isdecimal() and len(word) <= 5)):
        raise click.BadParameter(f"{word!r} is not an IDCODE; give numbers, as in 101,102")
    return frozenset(map(int, words))


def selection_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that choose a part of an input, which the command receives as `selection: Selection`."""

    @click.option(
        "--since", metavar="TIME", callback=utc_time, help="From this ISO time, UTC unless it says otherwise."
    )
    @click.option("--until", metavar="TIME", callback=utc_time, help="Before this time.")
    @click.option("--pmus", multiple=True, metavar="ID,ID,...", callback=_idcodes, help="Only these PMUs.")
    @click.option("--source", "source_name", metavar="NAME", help="In an archive: this source.")
    @click.option("--name", "output_name", metavar="OUTPUT", help="In an archive: this output.")
    @functools.wraps(command)
    def gathered(*args: Any, since: datetime | None, until: datetime | None, **kwargs: Any) -> Any:
        window_s = since.timestamp() if since else -math.inf, until.timestamp() if until else math.inf
        selection = Selection(*window_s, kwargs.pop("pmus"), kwargs.pop("source_name"), kwargs.pop("output_name"))
        if selection.since_s >= selection.until_s:
            raise click.UsageError("--since must be before --until")
        if selection.source is not None and selection.output is not None:
            raise click.UsageError("one stream is read at a time, so give --source or --name, not both")
        return command(*args, selection=selection, **kwargs)

    return gathered


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the input options to a click command, which receives them as `input_options: InputOptions`."""

    @functools.wraps(command)
    def gathered(*args: Any, selection: Selection, **kwargs: Any) -> Any:
        options = InputOptions(kwargs.pop("stream"), kwargs.pop("config_from"), kwargs.pop("table_options"))
        return command(*args, input_options=replace(options, selection=selection), **kwargs)

    return selection_options(_STREAM(_CONFIG_FROM(table_options(gathered))))


def correction_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--corrections` to the `input_options` that a command receives. Put it below that decorator."""

    @click.option(
        "--corrections",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        metavar="FILE.toml",
        help="First apply the [[source.pmu]] tables in this file.",
    )
    @click.option("--corrections-of", metavar="SOURCE", help="Only those of the source with this name.")
    @functools.wraps(command)
    def corrected(*args: Any, corrections: Path | None, corrections_of: str | None, **kwargs: Any) -> Any:
        if corrections:
            from pdc_filter.service.settings.correction_files import load_corrections

            found = load_corrections(corrections, corrections_of)
            kwargs["input_options"] = replace(kwargs["input_options"], corrections=found)
        elif corrections_of:
            raise click.UsageError("--corrections-of needs --corrections FILE.toml")
        return command(*args, **kwargs)

    return corrected
