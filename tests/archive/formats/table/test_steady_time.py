"""Of the ways to read a table's leading columns, the one with steady steps is taken: tables made at random."""

import re
import shlex
from datetime import UTC, datetime

import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from c37118.framing import seal, set_time, time_of
from tests.support.recordings import csv_rows, data_frames, refusal, stream_of, succeed, write_raw
from tests.support.rig import Device
from tests.support.tables import SECOND, read, read_path

NEW_YEAR = 1_483_228_800  # which followed a leap second
SEEDED = settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))


def clock(second, separator=" ", padded=True):
    time = datetime.fromtimestamp(second, UTC)
    return f"{time:%Y-%m-%d}{separator}" + (
        f"{time:%H:%M:%S}" if padded else f"{time.hour}:{time.minute}:{time.second}"
    )


SECONDS = {
    "clock": clock,
    "with T": lambda second: clock(second, "T"),
    "unpadded": lambda second: clock(second, padded=False),
    "date apart": lambda second: clock(second, ","),
    "day first": lambda second: f"{datetime.fromtimestamp(second, UTC):%d.%m.%Y %H:%M:%S}",
    "unix": str,
}
FRACTIONS = {
    "milliseconds": lambda frame, rate: f".{round(1000 * frame / rate):03}",
    "microseconds": lambda frame, rate: f".{round(1e6 * frame / rate):06}",
    "trimmed": lambda frame, rate: f"{frame / rate:.6f}"[1:].rstrip("0").rstrip("."),
    "unpadded": lambda frame, rate: f".{round(1000 * frame / rate)}",
    "after a colon": lambda frame, rate: f":{round(1000 * frame / rate):03}",
    "frames after a colon": lambda frame, rate: f":{frame:02}",
    "milliseconds apart": lambda frame, rate: f",{round(1000 * frame / rate)}",
    "decimals apart": lambda frame, rate: f",{frame / rate:.4f}",
    "FRACSEC apart": lambda frame, rate: f",{round(2**24 * frame / rate)}",
}
NAMES = st.sampled_from(["Time", "Domain", "Wams", "x", "Stempel", "Col", "Horodatage", "Logged at", "時刻"])
RATES = st.sampled_from([10, 25, 30, 50, 60, 120])


def table(stamps, names=("Time", "Part", "Rest")):
    """Row n has the magnitude 1000.25 + n, so where it went can be told."""
    header = ",".join(names[: next(iter(stamps.values())).count(",") + 1])
    return f"{header},V mag [V]\n" + "".join(f"{stamp},{1000.25 + row}\n" for row, stamp in stamps.items())


def assert_placed(found, rows, rate, first_slot):
    assert found.catalog.channels.rate == rate
    assert (found.values[:, 0] - 1000.25).tolist() == list(rows)
    assert (found.slots - first_slot).tolist() == list(rows)


def with_a_hole(count, start, length):
    return [row for row in range(count) if not start <= row < start + length]


@SEEDED
@given(
    st.sampled_from(list(SECONDS)),
    st.sampled_from(list(FRACTIONS)),
    st.lists(NAMES, min_size=3, max_size=3, unique=True),
    RATES,
    st.sampled_from([0, 7, 58, 3598, 50_398]),  # to cross ten seconds, a minute, an hour and midnight
    st.integers(5, 30),
    st.sampled_from([None, -40 * 86_400, 400 * 86_400, -SECOND + 10**9]),
    st.sampled_from([None, -86_400, 40 * 86_400]),
)
def test_any_spelling_under_any_name(tmp_path, seconds, fraction, names, rate, start, hole, wild_first, wild_last):
    assume(not (seconds == "unix" and "colon" in fraction) and not (rate == 120 and fraction.startswith("frames")))

    def stamp(row, off_s=0):
        return SECONDS[seconds](SECOND + start + row // rate + off_s) + FRACTIONS[fraction](row % rate, rate)

    rows = with_a_hole(5 * rate, hole, 4)
    stamps = {-1: stamp(0, wild_first)} if wild_first else {}
    stamps |= {row: stamp(row) for row in rows} | ({-2: stamp(1, wild_last)} if wild_last else {})
    found = read(tmp_path, table(stamps, names))
    assert_placed(found, rows, rate, (SECOND + start) * rate)
    if wild := len(stamps) - len(rows):
        assert f"no usable time, left out unless a table is written back: {wild}," in found.described


@settings(SEEDED, max_examples=15)
@given(
    NAMES,
    RATES,
    st.integers(-3000, 3000),
    st.sampled_from([4, 6, 9]),
    st.sampled_from([0, SECOND]),
    st.integers(2, 100),
)
def test_steps_a_little_off_the_rate(tmp_path, name, rate, ppm, places, start, seconds):
    rows = with_a_hole(seconds * rate, rate, 7)
    stamps = {row: divmod(round(row / rate * (1 + ppm / 1e6) * 10**places), 10**places) for row in rows}
    content = table({row: f"{start + whole}.{part:0{places}}" for row, (whole, part) in stamps.items()}, [name])
    assert_placed(read(tmp_path, content), rows, rate, start * rate)


@pytest.mark.parametrize(("rate", "ppm"), [(30, 5), (10, -100)])
def test_a_drift_that_only_an_hour_shows(tmp_path, rate, ppm):
    rows = with_a_hole(3600 * rate, 3500 * rate, 9)
    found = read(tmp_path, table({row: f"{SECOND + row / rate * (1 + ppm / 1e6):.3f}" for row in rows}))
    assert_placed(found, rows, rate, SECOND * rate)


def test_a_time_of_any_name_needs_no_usual_rate(tmp_path):
    rows = with_a_hole(50, 9, 3)
    assert_placed(read(tmp_path, table({row: f"{row / 1000:.8E}" for row in rows}, ["Domain"])), rows, 1000, 0)


@pytest.mark.parametrize("damaged", ["####", "NaT", "2024-0?-14", "0"])
def test_a_first_row_with_a_damaged_time_is_counted_and_names_nothing(tmp_path, damaged):
    found = read(tmp_path, table({-1: damaged} | {row: clock(SECOND) + f".{row:02}" for row in range(40)}))
    assert found.catalog.channel_names == ["V mag [V]"]
    assert "no usable time, left out unless a table is written back: 1," in found.described


LEAPS = {
    "sixty": lambda second, part: (
        clock(NEW_YEAR + second - (second >= 0)).replace("59:59", f"59:{59 + (second == 0)}") + part
    ),
    "repeated": lambda second, part: clock(NEW_YEAR + second - (second >= 0)) + part,
    "repeated after": lambda second, part: f"{NEW_YEAR + second - (second > 0)}{part}",
}


@pytest.mark.parametrize("spelling", LEAPS)
@pytest.mark.parametrize("middle", ["mid.PmuCapture", "mid.pcap", "mid.cfg", "mid.csv"])
@pytest.mark.parametrize("command", ["convert", "impute"])
def test_a_leap_second_survives_any_format_row_for_row(tmp_path, spelling, middle, command):
    stamps = {
        row: LEAPS[spelling](row // 10 - 3, f".{row % 10}") for row in with_a_hole(70, 55, 2 * (command == "impute"))
    }
    (tmp_path / "in.csv").write_text(table(stamps))
    succeed(command, tmp_path / "in.csv", "-o", tmp_path / middle)
    for source, target in ((middle, "a.parquet"), ("a.parquet", "b.bin"), ("b.bin", "c.csv"), ("c.csv", "d.bin")):
        succeed("convert", tmp_path / source, "-o", tmp_path / target)
    assert data_frames(tmp_path / "d.bin") == data_frames(tmp_path / "b.bin")
    assert [round(float(row[2])) - 1000 for row in csv_rows(tmp_path / "c.csv")] == list(range(70))
    assert ", 0 lost" in succeed("impute", tmp_path / "d.bin", "-o", tmp_path / "e.bin").out


@pytest.mark.parametrize("command", ["convert", "condition", "impute"])
@pytest.mark.parametrize(("place", "days"), [(0, -40), (0, 40), (1, -40), (60, 40), (60, -40)])
def test_an_extra_frame_with_a_wild_date_is_left_out_of_a_record_and_counted(tmp_path, command, place, days):
    config, *frames = stream_of(Device(), range(60))
    frames.insert(place, redated(frames[0], days * 86_400))
    done = succeed(command, write_raw(tmp_path / "a.bin", [config, *frames]), "-o", tmp_path / "b.cfg")
    assert re.search(r"left out.*\b1\b", done.out + done.err)
    assert command == "convert" or "61 frames read, 0 lost" in done.out
    succeed("convert", tmp_path / "b.cfg", "-o", tmp_path / "c.bin")
    assert [time_of(raw)[0] for raw in data_frames(tmp_path / "c.bin")] == [
        time_of(raw)[0] for raw in stream_of(Device(), range(60))[1:]
    ]


def redated(raw, off_s):
    frame, (soc, fracsec, quality) = bytearray(raw), time_of(raw)
    set_time(frame, soc + off_s, fracsec, quality)
    return seal(frame)


ROWS = with_a_hole(150, 40, 4)


@pytest.mark.parametrize(
    ("names", "stamp", "advice", "filled_in", "first_slot"),
    [
        (["Time", "Nr"], lambda n: f"{clock(SECOND + n // 30)},{n % 30}", "--time-column '#1+#2'", "", SECOND * 30),
        (["Time", "Nr"], lambda n: f"{clock(SECOND + n // 30)},{n % 30 + 1}", "--time-column '#1+#2'", "", SECOND * 30),
        (["Time"], lambda n: f"{round(n * 1000 / 30)}", "--time-unit", "ms", 0),
        (["Sample"], str, "--rate", "30", 0),
        (["Time"], lambda n: f"04/03/2024 10:00:{n / 30:06.3f}", "--date-order dmy", "", (SECOND - 864_000) * 30),
    ],
)
def test_following_a_refusal_s_advice_gives_the_right_reading(tmp_path, names, stamp, advice, filled_in, first_slot):
    path = tmp_path / "in.csv"
    path.write_text(table({row: stamp(row) for row in ROWS}, names))
    assert advice in refusal("inspect", path)
    succeed("convert", path, "-o", tmp_path / "mid.bin", *shlex.split(f"{advice} {filled_in}"))
    succeed("convert", tmp_path / "mid.bin", "-o", tmp_path / "out.csv")
    assert_placed(read_path(tmp_path / "out.csv"), ROWS, 30, first_slot)


def test_numbered_terminals_are_not_taken_for_a_fraction(tmp_path):
    lines = (f"{clock(SECOND + n)},{unit},{1000 + n + unit}" for n in range(20) for unit in (101, 102, 103, 104, 105))
    path = tmp_path / "in.csv"
    path.write_text("\n".join(["Time,Unit,V mag [V]", *lines]))
    assert "--terminal-column '#2'" in refusal("inspect", path)
    assert read_path(path, terminal_column="#2").values.shape == (20, 5)


@pytest.mark.parametrize("rate", [1, 30])
def test_milliseconds_of_something_else_are_no_fraction(tmp_path, rate):
    stamps = {row: f"{clock(SECOND + row // rate)},{20 + row * 7 % 11}" for row in range(150)}
    found = read(tmp_path, table(stamps, ["Time", "Latency ms"]))
    assert_placed(found, range(150), rate, SECOND * rate)
    assert [extra.name for extra in found.catalog.extras] == ["Latency ms"]


def test_a_fraction_may_stand_before_its_time(tmp_path):
    stamps = {row: f"{row % 50 * 20},{clock(SECOND + row // 50)}" for row in ROWS}
    assert_placed(read(tmp_path, table(stamps, ["Part", "Time"])), ROWS, 50, SECOND * 50)


def test_our_table_of_a_clock_that_was_set_back_is_read_row_for_row_as_advised(tmp_path):
    config, *frames = stream_of(Device(), range(300))
    source = write_raw(tmp_path / "a.bin", [config, *frames[:150], *(redated(raw, -3) for raw in frames[150:])])
    succeed("convert", source, "-o", tmp_path / "b.csv")
    assert "--time-column none with --rate if the clock" in refusal(
        "convert", tmp_path / "b.csv", "-o", tmp_path / "c.bin"
    )
    assert len(read_path(tmp_path / "b.csv", time_column="none", rate=30).slots) == 300
