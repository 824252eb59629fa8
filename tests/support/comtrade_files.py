"""COMTRADE records as other tools write them, built without our writer."""

import struct
from datetime import datetime

import comtrade
import numpy as np

from pdc_filter.archive import Chunk, InputOptions, open_recording
from pdc_filter.archive.formats.table import TableOptions

ROWS = 90
ANALOGS = (
    "1,VA mag,A,,kV,0.01,0,0,-32767,32767,1,1,P",
    "2,VA ang,A,,deg,0.02,0,0,-32767,32767,1,1,P",
    "3,Oil temperature,,,C,0.5,10,0,-32767,32767,1,1,P",
    "4,Freq,,,Hz,0.001,50,0,-32767,32767,1,1,P",
)
_PACKING = {"BINARY": ("h", -(2**15)), "BINARY32": ("i", -(2**31)), "FLOAT32": ("f", -3.4028235e38)}


def counts(rows=ROWS):
    """(rows, analogs). The angle runs from 0 to 360 degrees, and passes 360 between rows 49 and 50."""
    n = np.arange(rows)
    return np.c_[23_000 + n, (17_505 + 10 * n) % 18_000, 40 + n % 7, np.full(rows, 14)].astype(float)


def config_text(data_type, year=2013, analogs=ANALOGS, rate="1\r\n25", rows=ROWS, start="02/03/2024,10:00:00.000000"):
    lines = [f"North,Relay 5,{year}", f"{len(analogs) + 1},{len(analogs)}A,1D", *analogs, "1,Breaker,,,0", "50"]
    lines += [f"{rate},{rows}", start, start, data_type, "1", *(["+5h30,+5h30", "0,0"] if year == 2013 else [])]
    return "".join(f"{line}\r\n" for line in lines)


def samples(data_type, values, stamps=None, missing="99999"):
    """The breaker is closed throughout."""
    stamps = 40_000 * np.arange(len(values)) if stamps is None else stamps
    rows = list(enumerate(zip(map(int, stamps), values, strict=True), start=1))
    if data_type == "ASCII":
        cells = ([n, stamp, *(missing if np.isnan(v) else f"{v:g}" for v in row), 1] for n, (stamp, row) in rows)
        return "".join(",".join(map(str, line)) + "\r\n" for line in cells).encode()
    code, marker = _PACKING[data_type]
    number = float if code == "f" else int
    return b"".join(
        struct.pack(f"<II{len(row)}{code}H", n, stamp % 2**32, *(marker if np.isnan(v) else number(v) for v in row), 1)
        for n, (stamp, row) in rows
    )


def write_record(path, config, data):
    if path.suffix.lower() == ".cff":
        kind = config.splitlines()[-4]
        heading = f"--- file type: DAT {kind}{'' if kind == 'ASCII' else f': {len(data)}'} ---\r\n"
        notes = "--- file type: INF ---\r\n--- file type: HDR ---\r\nStorm night\r\n"
        path.write_bytes(f"--- file type: CFG ---\r\n{config}{notes}{heading}".encode() + data + b"\r\n")
    else:
        path.write_bytes(config if isinstance(config, bytes) else config.encode())
        path.with_suffix(".DAT" if path.suffix.isupper() else ".dat").write_bytes(data)
    return path


def opened(path, **options):
    return open_recording(path, InputOptions(table=TableOptions(**options)))


def read(path, **options):
    stream = opened(path, **options).one_stream()
    return stream.catalog, Chunk.joined(list(stream.chunks()))


def load(path):
    """By an independent reader: the record, its values (rows, analogs), and its status channels by name."""
    record = comtrade.load(str(path), use_double_precision=True)
    statuses = dict(zip(record.status_channel_ids, map(list, record.status), strict=True))
    return record, np.array(record.analog).T, statuses


def slot_at(iso):
    return int(datetime.fromisoformat(iso).timestamp()) * 25
