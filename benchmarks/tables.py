"""Reading and writing a large CSV, beside pyarrow's reader and writer, in processor time on one thread.

python -m benchmarks.tables [--megabytes N] [--pmus N]
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.csv

from benchmarks.timing import cpu_seconds
from pdc_filter.archive.content import Chunk
from pdc_filter.archive.formats.table.recording import TableRecording
from pdc_filter.archive.formats.table.write.fresh import write_table
from pdc_filter.archive.recording import InputOptions

RATE = 60
TARGET_RATIO = 4
LOST_EVERY = 100  # one row in this many is absent, and is written back with estimates

_FIRST_SECOND = 1_700_000_000
_PIECE_CELLS = 250_000
_COLUMNS = ("STAT", "V Magnitude", "V Angle", "I Magnitude", "I Angle", "Frequency", "ROCOF")
_SPELLING = "0,%.2f,%.4f,%.3f,%.4f,%.4f,%.4f"


def write_export(path: Path, pmus: int, size_bytes: int) -> None:
    """A historian's export: ISO times, and for each PMU a STAT word, two phasors, the frequency and ROCOF."""
    rng = np.random.default_rng(0)
    rows = max(_PIECE_CELLS // (7 * pmus) // LOST_EVERY, 1) * LOST_EVERY
    noise = rng.standard_normal((6, rows, pmus))
    angles = (rng.uniform(0, 360, pmus) + 0.12 * np.arange(rows)[:, None]) % 360 - 180
    values = [132e3 + 20 * noise[0], angles, 400 + noise[1], angles, 60.02 + 1e-3 * noise[2], 0.01 * noise[3]]
    template = ",".join([_SPELLING] * pmus)
    lines = [template % tuple(row) for row in np.stack(values, axis=2).reshape(rows, -1).tolist()]
    with path.open("w") as file:
        file.write(",".join(["Timestamp", *(f"Bus{k} {name}" for k in range(pmus) for name in _COLUMNS)]) + "\n")
        first = 0
        while file.tell() < size_bytes:
            times_ms = _FIRST_SECOND * 1000 + np.rint((first + np.arange(rows)) * 1000 / RATE).astype(np.int64)
            stamps = np.datetime_as_string(times_ms.view("datetime64[ms]")).tolist()
            file.writelines(f"{stamps[row]},{lines[row]}\n" for row in range(rows) if row % LOST_EVERY != 50)
            first += rows


def arrow_costs(source: Path, output: Path) -> tuple[float, float]:
    """The seconds that pyarrow takes to read the file, and to write what it has read."""
    began, writing = time.process_time(), 0.0
    reader = pyarrow.csv.open_csv(source, pyarrow.csv.ReadOptions(use_threads=False, block_size=4 << 20))
    with pyarrow.csv.CSVWriter(output, reader.schema) as writer:
        for batch in reader:
            resumed = time.process_time()
            writer.write(batch)
            writing += time.process_time() - resumed
    return time.process_time() - began - writing, writing


def our_costs(source: Path, output: Path) -> tuple[float, float, TableRecording, int]:
    """The seconds that it takes to open and read the file, and to write what was read as a new table."""
    began, reading, last_slot = time.process_time(), 0.0, 0
    table = TableRecording(source, InputOptions())
    reading += time.process_time() - began

    def timed() -> Iterator[Chunk]:
        nonlocal reading, last_slot
        resumed = time.process_time()
        for chunk in table.chunks():
            reading += time.process_time() - resumed
            last_slot = int(chunk.slots[-1])
            yield chunk
            resumed = time.process_time()

    write_table(output, "csv", table.catalog, timed())
    return reading, time.process_time() - began - reading, table, last_slot


def estimates(table: TableRecording, last_slot: int) -> Iterator[Chunk]:
    """A copy of the first row for each absent one, so that no time goes on estimating."""
    first = next(table.chunks())[:1]
    slots = np.arange(first.slots[0] + 50, last_slot, LOST_EVERY)
    for some in np.array_split(slots, len(slots) // 50 + 1):
        copies = first[np.zeros(len(some), np.int64)]
        yield replace(copies, slots=some, stat=copies.stat | 0x0200, estimated=~copies.estimated)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000, help="size of the CSV")
    parser.add_argument("--pmus", type=int, default=20, help="PMUs, of seven columns each")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.csv"), Path(folder, "out.csv")
        write_export(source, options.pmus, options.megabytes * 10**6)
        megabytes = source.stat().st_size / 1e6
        arrow_read, arrow_write = arrow_costs(source, output)
        read, write, table, last_slot = our_costs(source, output)
        write_back = cpu_seconds(lambda: table.rewrite(output, "csv", estimates(table, last_slot)), repeats=1)
    rows = {
        "Open and read": (read, arrow_read),
        "Write a new table": (write, arrow_write),
        "Write back with estimates, against reading and writing": (write_back, arrow_read + arrow_write),
    }
    print(f"{megabytes:,.0f} MB, {options.pmus} PMUs; processor time; the target is {TARGET_RATIO} times pyarrow's\n")
    print("| Work | Ours, s | pyarrow, s | Ratio |\n|---|--:|--:|--:|")
    for work, (ours, theirs) in rows.items():
        print(f"| {work} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.1f} |")
    if any(ours > TARGET_RATIO * theirs for ours, theirs in rows.values()):
        raise SystemExit("the target is missed")


if __name__ == "__main__":
    main()
