import json
import logging

import pytest
import structlog

from pdc_filter.service.logs import BURST_LINES, LINE_INTERVAL_S, RateLimit, logging_to_stderr


def passed(limit, event, **fields):
    try:
        return limit(None, "info", {"event": event, **fields})
    except structlog.DropEvent:
        return None


def test_a_flood_about_one_thing_is_cut_short_and_counted():
    now = [0.0]
    limit = RateLimit(lambda: now[0])
    lines = [passed(limit, f"moved by {k} s", source="a") for k in range(100)]
    assert sum(map(bool, lines)) == BURST_LINES
    assert passed(limit, "moved by 1 s", source="b")
    assert passed(limit, "gap", source="a")
    now[0] += LINE_INTERVAL_S
    assert passed(limit, "moved by 1 s", source="a")["suppressed"] == 100 - BURST_LINES


@pytest.mark.parametrize("form", ["console", "json"])
def test_a_devices_text_cannot_forge_a_line_or_drive_the_terminal(capfd, form):
    with logging_to_stderr(form):
        structlog.get_logger().warning("station\n\x1b[2Jfake", source="\x1b]0;title\x07")
    printed = capfd.readouterr()
    assert printed.out == ""
    assert printed.err.removesuffix("\n").isprintable()
    assert "fake" in printed.err


def test_the_level_applies_and_libraries_log_in_the_same_form(capfd):
    with logging_to_stderr("json", "warning"):
        structlog.get_logger().info("quiet")
        logging.getLogger("asyncio").error("broke", exc_info=ValueError("why"))
    (entry,) = map(json.loads, capfd.readouterr().err.splitlines())
    assert (entry["event"], entry["level"], entry["library"]) == ("broke", "error", "asyncio")
    assert "ValueError: why" in entry["exception"]
