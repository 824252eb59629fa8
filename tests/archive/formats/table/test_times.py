"""Time spellings, rates and the order of rows."""

import random
from datetime import timedelta

import numpy as np
import pytest

from pdc_filter.archive.formats.table.read import sorting
from pdc_filter.errors import PdcFilterError
from tests.support.tables import (
    FIRST_SLOT,
    FRAMES,
    HEADER,
    SECOND,
    START,
    iso,
    numbers,
    patch,
    read,
    rewrite,
    text,
    time_of,
    without,
)


def stamp(pattern, cut=0, hours=0):
    def spell(frame):
        written = (time_of(frame) + timedelta(hours=hours)).strftime(pattern)
        return written[: len(written) - cut]

    return spell


DATED = {
    "iso, rounded to ms": ("Time", iso),
    "iso, cut to ms": ("Time", stamp("%Y-%m-%dT%H:%M:%S.%f", 3)),
    "iso, zulu": ("Time", stamp("%Y-%m-%dT%H:%M:%S.%fZ")),
    "offset": ("Time", stamp("%Y-%m-%d %H:%M:%S.%f+05:30", hours=5.5)),
    "python": ("Time", lambda frame: str(time_of(frame))),
    "day first": ("Time", stamp("%d/%m/%Y %H:%M:%S.%f")),
    "month first, twelve hours": ("Time", lambda frame: "3/14/2024 " + stamp("%I:%M:%S.%f %p")(frame)),
    "dots": ("Zeit", stamp("%d.%m.%Y %H:%M:%S.%f")),
    "month name": ("Time", stamp("%d-%b-%y %H:%M:%S.%f")),
    "apart": ("Date,Time", stamp("%Y/%m/%d,%H:%M:%S.%f")),
    "milliseconds apart": ("Time,ms", lambda frame: f"{iso(frame)[:-4]},{int(iso(frame)[-3:])}"),
    "epoch s": ("t", lambda frame: f"{SECOND + frame / 30:.4f}"),
    "epoch ms": ("timestamp", lambda frame: round((SECOND + frame / 30) * 1000)),
    "epoch us": ("timestamp", lambda frame: SECOND * 10**6 + round(frame * 1e6 / 30)),
    "epoch ns, unnamed": ("", lambda frame: SECOND * 10**9 + round(frame * 1e9 / 30)),
    "ticks": ("Timestamp", lambda frame: (62_135_596_800 + SECOND) * 10**7 + round(frame * 1e7 / 30)),
    "soc and fracsec": ("SOC,FRACSEC", lambda frame: f"{SECOND + frame // 30},{round(frame % 30 * 2**24 / 30)}"),
    "hours, minutes, seconds": ("Date,Hour,Minute,Second", lambda frame: f"2024-03-14,10,0,{frame / 30:.3f}"),
    "date and seconds": ("Date,Seconds", lambda frame: f"2024-03-14,{36000 + frame / 30:.3f}"),
    "excel date and time": ("Date,Time", lambda frame: f"45365,{(36000 + frame / 30) / 86400:.9f}"),
    "soc and frame": ("SOC,Frame", lambda frame: f"{SECOND + frame // 30},{frame % 30}"),
    "date vector": ("Year,Month,Day,Hour,Minute,Second", lambda frame: f"2024,3,14,10,0,{frame / 30:.3f}"),
    "date vector of any name": ("Y,Mo,D,H,Mi,S", lambda frame: f"2024,3,14,10,0,{frame / 30:.3f}"),
    "day of the year": ("Time", stamp("%Y:%j:%H:%M:%S.%f")),
    "excel days": ("Time", lambda frame: f"{25569 + (SECOND + frame / 30) / 86400:.9f}"),
    "matlab days": ("time", lambda frame: f"{719529 + (SECOND + frame / 30) / 86400:.8f}"),
}
UNDATED = {
    "seconds": ("Time", lambda frame: f"{frame / 30:.6f}"),
    "milliseconds": ("Time (ms)", lambda frame: round(frame * 1000 / 30)),
    "time of day": ("Time", stamp("%H:%M:%S.%f", hours=-10)),
    "pandas timedelta": ("", stamp("0 days %H:%M:%S.%f", hours=-10)),
}


def table(name, time, frames=FRAMES):
    return text(frames, HEADER.replace("Timestamp", name), time)


@pytest.mark.parametrize("form", [*DATED, *UNDATED])
def test_a_time_is_read_and_an_absent_one_is_spelt_as_the_file_would_have(tmp_path, form):
    name, time = (DATED | UNDATED)[form]
    first_slot, absent = FIRST_SLOT * (form in DATED), [4, 5, 30, 31]
    found = read(tmp_path, table(name, time, without(*absent)))
    found.assert_true(without(*absent), first_slot)
    lines = rewrite(found, patch(absent, first_slot=first_slot)).read_text().splitlines()
    assert [line.rpartition(",")[0] for line in lines] == table(name, time).splitlines()


@pytest.mark.parametrize("rate", [1, 10, 12, 25, 50, 60, 100, 120, 240, 7, 0.2])
def test_the_rate_is_inferred_from_milliseconds_with_a_third_of_the_rows_absent(tmp_path, rate):
    frames = sorted(random.Random(1).sample(range(150), 100))
    found = read(tmp_path, text(frames, time=lambda frame: iso(frame, rate)))
    assert found.catalog.channels.rate == rate
    found.assert_true(frames, round(SECOND * rate))


@pytest.mark.parametrize(
    ("rate", "time"),
    [
        (25, lambda frame: f"{SECOND + (frame * 4 + 5) // 10 / 10:.1f}"),
        (30, lambda frame: f"{SECOND + frame / 30:.1f}"),
        (60, lambda frame: f"{SECOND + frame / 60:.2f}"),
        (30, lambda frame: iso(frame)[:-4]),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_coarse_times_are_told_apart_by_order(tmp_path, rate, time, step):
    frames = [*range(7, 150), *range(210, 290)]
    read(tmp_path, text(frames[::step], time=time)).assert_true(frames, SECOND * rate)


def test_a_date_that_reads_both_ways_needs_the_option(tmp_path):
    content = text().replace("2024-03-14", "04/03/2024")
    with pytest.raises(PdcFilterError, match=r"'04/03/2024 .*--date-order"):
        read(tmp_path, content)
    read(tmp_path, content, date_order="dmy").assert_true(first_slot=FIRST_SLOT - 10 * 86400 * 30)
    read(tmp_path, content, date_order="mdy").assert_true(first_slot=FIRST_SLOT + 20 * 86400 * 30)


def test_whole_numbers_with_no_unit_need_the_option(tmp_path):
    content = table("Time", UNDATED["milliseconds"][1])
    with pytest.raises(PdcFilterError, match="--time-unit"):
        read(tmp_path, content)
    read(tmp_path, content, time_unit="ms", start=START.isoformat()).assert_true()


def test_rows_with_no_time_are_counted_and_empty_cells_keep_their_place(tmp_path):
    content = "VA Mag,VA Ang,Freq\n" + "".join(f"{numbers(n) if n != 3 else ',,'}\n" for n in FRAMES)
    with pytest.raises(PdcFilterError, match="--rate"):
        read(tmp_path, content)
    found = read(tmp_path, content, rate=30, start=START.isoformat())
    assert np.isnan(found.values).all(axis=1).tolist() == (FRAMES == 3).tolist()
    assert found.slots.tolist() == (FIRST_SLOT + FRAMES).tolist()


def test_sample_numbers_show_absent_rows(tmp_path):
    found = read(tmp_path, table("Sample", str, without(7)), rate=30)
    found.assert_true(without(7), first_slot=0)
    assert f"7,{numbers(7)},all" in rewrite(found, patch([7], first_slot=0)).read_text().splitlines()


def test_a_time_of_day_runs_on_past_midnight(tmp_path):
    read(tmp_path, text(time=stamp("%H:%M:%S.%f", hours=14 - 1 / 3600))).assert_true(first_slot=86399 * 30)


def test_the_repeated_hour_needs_the_zone(tmp_path):
    minutes = range(240)
    content = text(minutes, time=lambda n: f"2024-10-27 {1 + n // 60 - (n >= 120):02}:{n % 60:02}:00")
    with pytest.raises(PdcFilterError, match="--time-zone"):
        read(tmp_path, content, angle_unit="deg")
    read(tmp_path, content, time_zone="Europe/Berlin").assert_true(minutes, 1_729_983_600 // 60)


def test_a_wrong_rate_is_refused(tmp_path):
    with pytest.raises(PdcFilterError, match="do not fit 25"):
        read(tmp_path, text(), rate=25)


def test_a_rate_that_changes_after_the_first_rows_is_refused(tmp_path):
    content = text([*range(4100), *np.arange(4100, 4400, 0.5)], time=lambda frame: f"{frame / 30:.4f}")
    with pytest.raises(PdcFilterError, match="300 rows have no time that fits 30 rows a second, the first at row 4103"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "frames", [FRAMES[::-1], random.Random(2).sample(range(40), 40), [*range(30), *range(10, 40)], np.repeat(FRAMES, 2)]
)
def test_rows_come_out_once_and_in_time_order(tmp_path, frames):
    read(tmp_path, text(frames)).assert_true()


def test_a_leap_second_and_a_damaged_time_are_kept_and_reported(tmp_path):
    extra = f"2024-03-14 09:59:60.500,{numbers(0)}\n2024-0#-14,{numbers(0)}\n"
    found = read(tmp_path, text() + extra)
    found.assert_true()
    assert "leap second, kept as they are and never estimated: 1" in found.described
    assert "no usable time, left out unless a table is written back: 1" in found.described
    assert rewrite(found).read_text().endswith(extra.replace("\n", ",\n"))


def test_sorting_through_many_runs_is_stable(monkeypatch):
    monkeypatch.setattr(sorting, "_RUN_BYTES", 2000)
    records = np.zeros(3000, dtype=[("key", "i8"), ("place", "i8")])
    records["key"], records["place"] = (
        np.random.default_rng(3).integers(0, 400, 3000) // 100 * 7 + np.arange(3000) % 50,
        range(3000),
    )
    result = np.concatenate(list(sorting.sort_records(np.array_split(records, 60), "key")))
    assert result.tolist() == sorted(records.tolist())


def test_rows_of_one_time_fill_each_others_gaps(tmp_path):
    magnitude, rest = numbers(5).split(",", 1)
    read(tmp_path, text().replace(numbers(5), f"{magnitude},,\n{iso(5)},,{rest}")).assert_true()


def test_a_time_column_for_each_value_is_refused(tmp_path):
    content = text(header="Time,V mag,Time,f", row=lambda frame: f"132000,{iso(frame + (frame > 9))},60.01")
    with pytest.raises(PdcFilterError, match="columns 1 and 3 hold different times"):
        read(tmp_path, content)


def test_full_width_digits_in_the_first_row_do_not_make_it_a_header(tmp_path):
    content = table(*UNDATED["seconds"]).replace("0.000000", "\uff10\uff0e\uff10")
    read(tmp_path, content).assert_true(first_slot=0)


@pytest.mark.parametrize(("rate", "frames"), [(10, [0, 1, 3, 4]), (25, [0, 1, 2, 5]), (60, [0, 1, 2, 3, 5, 6, 7, 8])])
def test_a_few_times_are_not_forced_onto_a_rate_that_hides_their_gap(tmp_path, rate, frames):
    found = read(tmp_path, text(frames, time=lambda frame: f"{frame / rate:.2f}"))
    assert found.catalog.channels.rate == rate
    found.assert_true(frames, first_slot=0)
