"""The options that say how to read a recording, for every command that reads one."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from pdc_filter.archive import InputOptions
from pdc_filter.cli.table_options import table_options

__all__ = ["correction_options", "input_options"]

_STREAM = click.option("--stream", metavar="IDCODE", help="Captures: read only this stream.")
_CONFIG_FROM = click.option(
    "--config-from",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Captures: take a missing configuration frame from this one.",
)


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the input options to a click command, which receives them as `input_options: InputOptions`."""

    @functools.wraps(command)
    def gathered(*args: Any, **kwargs: Any) -> Any:
        options = InputOptions(kwargs.pop("stream"), kwargs.pop("config_from"), kwargs.pop("table_options"))
        return command(*args, input_options=options, **kwargs)

    return _STREAM(_CONFIG_FROM(table_options(gathered)))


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
