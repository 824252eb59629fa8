"""Reading an archive, against its size: `python -m benchmarks.archive`.

It times the command that gives five minutes as COMTRADE, from an archive of one length and from one of ten times that,
and the quality report on a month of summaries. `benchmarks.fleet --archive` has the cost of writing one.
"""

import argparse
import subprocess
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from benchmarks import live_rig as rig
from benchmarks.live_rig import RATE
from c37118 import StreamInfo
from pdc_filter.history import layout
from pdc_filter.history.captures import StreamWriter
from pdc_filter.history.keeper import Keeper, Limits
from pdc_filter.history.summaries import GOOD, HOUR_S, LOST, Book

_START_S = 1_735_689_600
_EVENT_S = _START_S + 1000


def _write_frames(folder: Path, first_s: int, stop_s: int) -> None:
    grid = rig.Grid(1)
    keeper = Keeper(folder / layout.MANIFEST, Limits(), layout.CAPTURE_PATH)
    writer = StreamWriter(folder / layout.stream_folder("source", "north"), keeper)
    writer.describe(StreamInfo.from_frame(grid.frame), "tcp")
    for slot in range(first_s * RATE, stop_s * RATE):
        writer.add(slot * 10**6 // RATE + 20_000, grid.data(slot, 0))
        if slot % (RATE // 2) == 0:
            writer.flush(slot / RATE + 0.02, np.inf)
    writer.close()


def _write_summaries(folder: Path, pmus: int, days: int) -> None:
    rng = np.random.default_rng(0)
    for hour in range(_START_S // HOUR_S, _START_S // HOUR_S + 24 * days):
        book = Book()
        book.note_running(hour * HOUR_S, (hour + 1) * HOUR_S)
        for k, lost in enumerate(rng.geometric(0.002, pmus).tolist()):
            sheet = book.sheet(hour, f"source {k}", ((k, f"PMU {k}"),), RATE)
            sheet.counts[[GOOD, LOST], 0] = HOUR_S * RATE - lost, lost
            sheet.longest_gap_s[0] = lost / RATE / 2
            sheet.delays[30:50] = rng.integers(1, 20_000, 20)
        book.save(folder, 0.0)


def _timed_s(*arguments: object) -> float:
    began = time.perf_counter()
    subprocess.run([*rig.FILTER, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=1, help="the length of the smaller archive")
    hours = parser.parse_args().hours
    since, until = (datetime.fromtimestamp(_EVENT_S + seconds, UTC).isoformat() for seconds in (0, 300))
    with tempfile.TemporaryDirectory() as name:
        folder, event = Path(name, "archive"), Path(name, "event.cfg")
        layout.mark(folder)
        for first, stop in (0, hours), (hours, 10 * hours):
            _write_frames(folder, _START_S + first * HOUR_S, _START_S + stop * HOUR_S)
            best_s = min(_timed_s("convert", folder, "--since", since, "--until", until, "-o", event) for _ in range(3))
            print(f"five minutes as COMTRADE, from {stop} h of one PMU: {best_s:.1f} s", flush=True)
        _write_summaries(folder, pmus=500, days=31)
        size_mb = sum(file.stat().st_size for file in (folder / layout.SUMMARIES).rglob("*.gz")) / 1e6
        seconds = _timed_s("quality", folder, "-o", Path(name, "quality.html"))
        print(f"the quality page for a month of 500 PMUs: {seconds:.1f} s, from {size_mb:.0f} MB of summaries")


if __name__ == "__main__":
    main()
