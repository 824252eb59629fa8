"""The service's log: structlog on standard error, limited in rate, and written by a thread of its own.

A terminal that is paused, or a pipe that nobody reads, therefore costs log lines and never frames.
"""

import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog
from structlog.typing import EventDict

BURST_LINES = 10
LINE_INTERVAL_S = 6.0  # after a burst, ten lines a minute about any one thing

_MAX_TOPICS = 10_000
_QUEUE_LINES = 2000
_MAX_TEXT = 2000
_STOP_WAIT_S = 1.0
_SUBJECTS = ("source", "link", "output", "subject")


def printable(text: str) -> str:
    """Text from a device or a file, with its control codes spelt out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class RateLimit:
    """A structlog processor with an allowance for each message about each subject.

    The first line after some were withheld carries their number as `suppressed`.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._topics: dict[Hashable, tuple[float, int]] = {}  # when the allowance is whole again; lines withheld

    def __call__(self, _logger: Any, _method: str, event: EventDict) -> EventDict:
        # Messages that differ only in their figures are one topic.
        words = "".join(c for c in str(event["event"]) if not c.isdigit())
        topic, now = (words, *map(event.get, _SUBJECTS)), self._clock()
        if len(self._topics) >= _MAX_TOPICS:
            self._topics.clear()
        whole_at, withheld = self._topics.get(topic, (now, 0))
        if whole_at - now > (BURST_LINES - 1) * LINE_INTERVAL_S:
            self._topics[topic] = whole_at, withheld + 1
            raise structlog.DropEvent
        self._topics[topic] = max(whole_at, now) + LINE_INTERVAL_S, 0
        if withheld:
            event["suppressed"] = withheld
        return event


class _Lines:
    """A structlog logger that never blocks."""

    def __init__(self, descriptor: int, encoding: str) -> None:
        self._descriptor, self._encoding = descriptor, encoding
        self._queue: queue.Queue[str | None] = queue.Queue(_QUEUE_LINES)
        self._lost = 0
        self._thread = threading.Thread(target=self._work, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str) -> None:
        try:
            self._queue.put_nowait(line)
        except queue.Full:
            self._lost += 1

    debug = info = warning = error = critical = exception = msg

    def report_lost(self, _logger: Any, _method: str, event: EventDict) -> EventDict:
        """A processor that tells, once there is room, how many lines found none."""
        if self._lost and not self._queue.full():
            event["log_lines_lost"], self._lost = self._lost, 0
        return event

    def close(self) -> None:
        with suppress(queue.Full):
            self._queue.put(None, timeout=_STOP_WAIT_S)
            self._thread.join(_STOP_WAIT_S)

    def _work(self) -> None:
        # Not through sys.stderr: a thread blocked inside its lock would hang the interpreter's exit.
        while (line := self._queue.get()) is not None:
            rest = (line + "\n").encode(self._encoding, "backslashreplace")
            with suppress(OSError):
                while rest:
                    rest = rest[os.write(self._descriptor, rest) :]


class _Forward(logging.Handler):
    """Sends the records of libraries, and Python's warnings, the same way."""

    def emit(self, record: logging.LogRecord) -> None:
        level = max(logging.WARNING, min(record.levelno // 10 * 10, logging.CRITICAL))
        structlog.get_logger().log(level, record.getMessage(), library=record.name, exc_info=record.exc_info)


def _as_text(_logger: Any, _method: str, event: EventDict) -> EventDict:
    for key, value in event.items():
        if key == "exception":
            event[key] = "\n".join(map(printable, value.splitlines()))
        elif isinstance(value, str):
            event[key] = printable(value[:_MAX_TEXT])
    return event


class Log:
    """The log in force. `set` changes it while running."""

    def __init__(self, lines: _Lines) -> None:
        self._lines, self._limit = lines, RateLimit()

    def set(self, format: str, level: str) -> None:
        processors: list[Any] = [
            self._limit,
            self._lines.report_lost,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            structlog.processors.format_exc_info,
        ]
        if format == "json":
            processors.append(structlog.processors.JSONRenderer())
        else:
            colors = sys.platform != "win32" and sys.stderr.isatty() and "NO_COLOR" not in os.environ
            plain = structlog.dev.plain_traceback
            processors += [_as_text, structlog.dev.ConsoleRenderer(colors=colors, exception_formatter=plain)]
        structlog.configure(
            processors=processors,
            wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
            logger_factory=lambda *_: self._lines,
        )


@contextmanager
def logging_to_stderr(format: str = "console", level: str = "info") -> Iterator[Log]:
    """`format` is "console" or "json"; `level` is "debug", "info", "warning" or "error"."""
    try:
        lines = _Lines(sys.stderr.fileno(), sys.stderr.encoding or "utf-8")
    except (AttributeError, OSError):  # a Windows service has no standard error
        lines = _Lines(-1, "utf-8")
    log, forward, before = Log(lines), _Forward(logging.WARNING), structlog.get_config()
    log.set(format, level)
    logging.getLogger().addHandler(forward)
    logging.captureWarnings(True)
    try:
        yield log
    finally:
        logging.captureWarnings(False)
        logging.getLogger().removeHandler(forward)
        structlog.configure(**before)
        lines.close()
