"""systemd's notify and watchdog protocol: datagrams to a socket that the environment names. See sd_notify(3)."""

import math
import os
import socket
import sys
import time
from collections.abc import Mapping
from contextlib import suppress

import structlog

_BEATS_PER_TIMEOUT = 4  # so that a stall of three quarters of the timeout never causes a restart

_log = structlog.get_logger()


class Notifier:
    """Tells the service manager how the filter is. With no manager, it does nothing. It never blocks.

    Attributes:
        is_watched: whether the manager restarts a filter that stops calling `beat`.
    """

    def __init__(self, environment: Mapping[str, str] = os.environ) -> None:
        address = environment.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address  # "@" is the abstract namespace
        self._socket: socket.socket | None = None
        if sys.platform != "win32" and address.startswith(("/", "@")):
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            self._socket.setblocking(False)
        self._interval_s = _watchdog_s(environment) / _BEATS_PER_TIMEOUT
        self.is_watched = self._socket is not None and self._interval_s < math.inf
        self._beat_at = -math.inf if self.is_watched else math.inf
        self._is_failing = False

    def ready(self) -> None:
        """The listeners are open, or a reload is over."""
        self._send("READY=1")

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def beat(self, now: float) -> None:
        """Call it often, and only from the loop that sends frames."""
        if now >= self._beat_at and self._send("WATCHDOG=1"):
            self._beat_at = now + self._interval_s

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def _send(self, message: str) -> bool:
        if self._socket is None:
            return False
        try:
            self._socket.sendto(message.encode(), self._address)
        except OSError as error:
            if not self._is_failing:
                _log.warning("cannot notify the service manager", cause=str(error))
            self._is_failing = True
            return False
        self._is_failing = False
        return True


def _watchdog_s(environment: Mapping[str, str]) -> float:
    """The timeout, or infinity if there is none for this process. See sd_watchdog_enabled(3)."""
    with suppress(KeyError, ValueError):
        microseconds = int(environment["WATCHDOG_USEC"])
        if microseconds > 0 and int(environment.get("WATCHDOG_PID", os.getpid())) == os.getpid():
            return microseconds / 1e6
    return math.inf
