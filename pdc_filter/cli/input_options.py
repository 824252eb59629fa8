"""The options that say how to read a recording, for every command that reads one."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from pdc_filter.archive import InputOptions
from pdc_filter.cli.table_options import table_options

__all__ = ["input_options"]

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
