"""What a subscriber asks for: `key=value;` pairs, with caseless keys. Braces nest, and protect semicolons."""

import math
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

from sttpwire import limits
from sttpwire.errors import SttpError, quoted
from sttpwire.messages import COMPACT, counted, read_counted

_RELATIVE = re.compile(r"\*\s*(?:([+-]\s*[0-9]{1,9})\s*([smhd]))?", re.IGNORECASE)
_UNIT_S = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_MONTH_FIRST = "%m-%d-%Y %H:%M:%S.%f", "%m-%d-%Y %H:%M:%S"


def _nested(depth: int) -> str:
    """A pattern for a pair of braces and all inside them. It never backtracks, so megabytes take milliseconds."""
    inner = f"|{_nested(depth - 1)}" if depth > 1 else ""
    return rf"\{{(?:[^{{}}]++{inner})*+\}}"


_SETTING = re.compile(rf"(?:[^{{}};]++|{_nested(limits.BRACES)})*+(?=;|\Z)")


@dataclass
class Subscription:
    """One request, which replaces any before it.

    Attributes:
        udp_port: where data should go, at the subscriber's address, in place of the connection.
        past_s: the first and the last Unix time of a subscription to past time.
        interval_ms: between the instants of past time; at 0 or less, they come as fast as they are taken.
    """

    expression: str = ""
    has_times: bool = True
    skips_nan: bool = False
    udp_port: int | None = None
    past_s: tuple[float, float] | None = None
    interval_ms: int = -1

    @classmethod
    def decode(cls, payload: bytes, encoding: str) -> Self:
        """Raises SttpError."""
        settings = parse_settings(read_counted(payload[1:], encoding))
        if _is_true(settings.get("throttled", "")) or _is_true(settings.get("tracklatestmeasurements", "")):
            raise SttpError("a throttled subscription is not offered; subscribe to an output that has a lower rate")
        udp_port = past_s = None
        if channel := settings.get("datachannel"):
            inner = parse_settings(channel)
            udp_port = _whole("the data channel's port", inner.get("localport") or inner.get("port", ""), 1, 0xFFFF)
        if start := settings.get("starttimeconstraint"):
            stop = settings.get("stoptimeconstraint")
            past_s = _unix_time(start), _unix_time(stop) if stop else math.inf
        return cls(
            settings.get("filterexpression") or settings.get("inputmeasurementkeys", ""),
            has_times=_is_true(settings.get("includetime", "true")),
            skips_nan=_is_true(settings.get("requestnanvaluefilter", "")),
            udp_port=udp_port,
            past_s=past_s,
            interval_ms=_whole("processingInterval", settings.get("processinginterval", "-1"), -1, 2**31 - 1),
        )

    def encode(self, encoding: str) -> bytes:
        settings: dict[str, object] = {
            "throttled": False,
            "includeTime": self.has_times,
            "useMillisecondResolution": False,
            "requestNaNValueFilter": self.skips_nan,
            "processingInterval": self.interval_ms,
            "filterExpression": f"{{{self.expression}}}",
        }
        if self.udp_port:
            settings["dataChannel"] = f"{{localport={self.udp_port}}}"
        for key, time_s in zip(("startTimeConstraint", "stopTimeConstraint"), self.past_s or (), strict=False):
            if time_s < math.inf:
                settings[key] = f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S.%f}"
        return bytes([COMPACT]) + counted("".join(f"{key}={value};" for key, value in settings.items()), encoding)


def parse_settings(text: str) -> dict[str, str]:
    """Keys are in lower case, and a value loses its outer braces. Raises SttpError."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise SttpError(f"the subscription is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters")
    if text.count("{") > limits.SIGNALS + limits.SETTINGS:
        raise SttpError(f"the subscription lists more than the limit of {limits.SIGNALS:,} signals")
    settings: dict[str, str] = {}
    start = 0
    for _ in range(limits.SETTINGS):
        if start >= len(text):
            return settings
        match = _SETTING.match(text, start)
        if match is None:
            raise SttpError(f"the subscription's braces do not pair, or are nested past the limit of {limits.BRACES}")
        end = match.end()
        key, _equals, value = text[start:end].partition("=")
        value = value.strip()
        settings[key.strip().lower()] = value[1:-1].strip() if value[:1] + value[-1:] == "{}" else value
        start = end + 1
    raise SttpError(f"the subscription has more than the limit of {limits.SETTINGS} settings")


def _is_true(text: str) -> bool:
    return text[:1].lower() in ("t", "y", "1")


def _whole(what: str, text: str, least: int, most: int) -> int:
    if not (re.fullmatch(r"-?[0-9]{1,10}", text) and least <= int(text) <= most):
        raise SttpError(f"{what} is {quoted(text)}; give a whole number from {least} to {most}")
    return int(text)


def _unix_time(text: str) -> float:
    """UTC, unless it says otherwise. `*` is now, and `*-20s` is before that."""
    if relative := _RELATIVE.fullmatch(text):
        return time.time() + (int("".join(relative[1].split())) * _UNIT_S[relative[2].lower()] if relative[1] else 0)
    for form in (None, *_MONTH_FIRST) if len(text) < 50 else ():
        try:
            moment = datetime.strptime(text.replace("/", "-")[:26], form) if form else datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            continue
    raise SttpError(f"{quoted(text)} is not a time; write it as 2026-01-31 23:59:00, in UTC")
