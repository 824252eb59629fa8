"""The terminal, for commands that work through files: results on standard output, all else on standard error."""

import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from pdc_filter.archive.labels import printable
from pdc_filter.archive.recording import Progress, no_progress

if TYPE_CHECKING:
    import rich.progress

__all__ = ["progress_bar", "say", "warn"]

_bars: list["rich.progress.Progress"] = []  # the one on the screen, which must make way for a line


def say(lines: Iterable[str], err: bool = False) -> None:
    """Print lines that may quote a file or a device. Only their indentation is kept as it is."""
    for bar in _bars:
        bar.stop()
    for line in lines:
        click.echo(" " * (len(line) - len(line.lstrip(" "))) + printable(line), err=err)
    for bar in _bars:
        bar.start()


def warn(lines: Iterable[str]) -> None:
    say((f"warning: {line}" for line in lines), err=True)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Show a bar if standard error is a terminal. Meanwhile SIGTERM acts as Ctrl-C, so that partial files go."""
    with _interrupted_by_sigterm():
        if not sys.stderr.isatty():
            yield no_progress
            return
        from rich import progress
        from rich.console import Console

        label = progress.TextColumn("{task.description}", markup=False)
        columns = label, progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn()
        with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task, shown = bar.add_task("opening", total=1.0), ""

            def show(activity: str, share: float) -> None:
                nonlocal shown
                if activity != shown:
                    shown = activity
                    bar.reset(task, description=printable(activity))
                bar.update(task, completed=share)

            _bars.append(bar)
            try:
                yield show
            finally:
                _bars.remove(bar)


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
