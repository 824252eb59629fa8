"""Times that are rounded, coarse, miscounted, local, or one of several."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from pdc_filter.archive.formats.table.read import text as text_source
from pdc_filter.errors import PdcFilterError
from tests.support.tables import (
    FIRST_SLOT,
    HEADER,
    SECOND,
    START,
    iso,
    patch,
    read,
    rewrite,
    text,
    volts,
    without,
)

LONG = [*range(100), *range(105, 400)]


def written_back(found, absent, first_slot):
    lines = rewrite(found, patch(absent, first_slot=first_slot)).read_text().splitlines()
    return [line.rpartition(",")[0] for line in lines]


@pytest.mark.parametrize(
    ("rate", "time", "options"),
    [
        (30, lambda n: f"{n * 0.033:.3f}", {}),
        (30, lambda n: f"{n * 0.033:.3f}", {"rate": 30}),
        (30, lambda n: f"{n * 0.033333:.6f}", {}),
        (60, lambda n: f"{n * 0.017:.3f}", {}),
        (60, lambda n: f"{n * 0.0167:.4f}", {}),
        (120, lambda n: f"{n * 0.008:.3f}", {"rate": 120}),
        (60, lambda n: f"{n // 60}.{n % 60 * 16:03}", {}),
        (30, lambda n: f"{n // 30}.{n % 30:02}", {}),
        (30, lambda n: f"{n / 30:.3f} s", {}),
    ],
)
def test_rounded_steps_and_counted_fractions_keep_their_rate_and_spelling(tmp_path, rate, time, options):
    found = read(tmp_path, text(LONG, time=time), **options)
    assert found.catalog.channels.rate == rate
    found.assert_true(LONG, first_slot=0)
    assert written_back(found, range(100, 105), 0) == text(range(400), time=time).splitlines()


@pytest.mark.parametrize(
    "time",
    [
        lambda n: (START + timedelta(milliseconds=33 * n)).isoformat(" ", "milliseconds"),
        lambda n: f"{iso(n)[:19]}:{n % 30:02}",
        lambda n: f"{iso(n)[:19]}.{round(n % 30 * 1000 / 30)}",
        lambda n: f"{SECOND + n // 30}.{round(n % 30 * 2**24 / 30):08}",
    ],
    ids=["33 ms steps", "frame numbers", "unpadded milliseconds", "FRACSEC"],
)
def test_so_do_dated_ones(tmp_path, time):
    found = read(tmp_path, text(LONG, time=time))
    found.assert_true(LONG)
    assert written_back(found, range(100, 105), FIRST_SLOT) == text(range(400), time=time).splitlines()


def test_a_fraction_that_counts_nothing_known_is_refused(tmp_path):
    content = text(range(60), time=lambda n: f"{SECOND + n // 10}.{585 + 4 * (n % 10):04}")
    with pytest.raises(PdcFilterError, match=r"fractions in 'Timestamp' .* --time-column none with --rate"):
        read(tmp_path, content)
    read(tmp_path, content, time_column="none", rate=10, terminal_column="none").assert_true(range(60), first_slot=0)


@pytest.mark.parametrize(
    "absent",
    [
        [70],
        range(100, 105),
        [61, 75, 76],
        range(85, 95),
        range(90, 93),
        range(87, 90),
        [10, 290],
        [58, 59, 65, 119, 120],
    ],
    ids=str,
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_values_show_which_rows_a_whole_second_lacks(tmp_path, monkeypatch, absent, order):
    monkeypatch.setattr(text_source, "BLOCK_LETTERS", 7000)
    frames = [n for n in range(300) if n not in absent]
    read(tmp_path, text(frames[::order], time=lambda n: iso(n)[:19])).assert_true(frames)


def test_a_whole_second_whose_values_show_nothing_needs_the_option(tmp_path):
    noise = np.random.default_rng(0).normal(0, 5, 300)
    frames = [n for n in range(300) if n != 70]
    content = text(frames, "Time,V mag", lambda n: iso(n)[:19], lambda n: f"{volts(0) + noise[n]:.1f}")
    with pytest.raises(PdcFilterError, match=r"'Time' has no fractions.*row 62.*--rate 30"):
        read(tmp_path, content)
    assert "taken to come before those: 29" in read(tmp_path, content, rate=30).described


BROKEN = {
    "stuck": lambda n: iso(0),
    "wrong time base": lambda n: (START + timedelta(seconds=n // 30 + n % 30 * 2**24 / 30e6)).isoformat(),
    "whole seconds": lambda n: iso(n)[:19],
    "of arrival": lambda n: (START + timedelta(seconds=n / 30 + 0.02 + n * 7 % 5 / 1000)).isoformat(),
}


@pytest.mark.parametrize("broken", BROKEN)
@pytest.mark.parametrize("sound", [iso, lambda n: f"{SECOND + n / 30:.6f}"])
def test_of_several_time_columns_the_sound_one_is_chosen(tmp_path, broken, sound):
    header = HEADER.replace("Timestamp", "Timestamp,Frame time")
    found = read(tmp_path, text(LONG, header, lambda n: f"{BROKEN[broken](n)},{sound(n)}"))
    found.assert_true(LONG)
    assert "Time: 'Frame time'" in found.described


BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize("change", [datetime(2024, 3, 31, 1, tzinfo=UTC), datetime(2024, 10, 27, 1, tzinfo=UTC)])
@pytest.mark.parametrize("form", ["zone", "offset", "beside UTC"])
def test_added_rows_follow_a_change_of_summer_time(tmp_path, change, form):
    def time(frame):
        utc = change + timedelta(milliseconds=round((frame - 20) * 1000 / 30))
        local = utc.astimezone(BERLIN).isoformat(" ", "milliseconds")
        return {
            "zone": local[:-6],
            "offset": local,
            "beside UTC": f"{utc.isoformat(' ', 'milliseconds')[:-6]},{local[:-6]}",
        }[form]

    header = HEADER.replace("Timestamp", "Time,Local time" if form == "beside UTC" else "Time")
    options = {"time_zone": "Europe/Berlin"} if form == "zone" else {}
    found = read(tmp_path, text(without(*range(17, 24)), header, time), **options)
    first_slot = int(change.timestamp()) * 30 - 20
    assert written_back(found, range(17, 24), first_slot) == text(header=header, time=time).splitlines()
