"""Recordings on disk, made from simulated devices, and the command line run in this process."""

import contextlib
import csv
import io
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from c37118 import FrameType, StreamParser
from c37118.capture import CaptureFormat, CaptureReader, CaptureWriter, StreamKey
from c37118.framing import idcode_of, type_of
from pdc_filter.cli import main
from tests.support.rig import START


class Run(NamedTuple):
    status: int
    out: str
    err: str


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return Run(stop.code, out.getvalue(), err.getvalue())
    raise AssertionError("the command line always exits")


def succeed(*arguments):
    result = run(*arguments)
    assert result.status == 0, result.err
    return result


def refusal(*arguments):
    """The one line that a refused command prints."""
    result = run(*arguments)
    assert result.status != 0
    assert result.err.count("\n") == 1, result.err
    return result.err


def stream_of(device, ticks, flagged=()):
    """A configuration frame and data frames. In `flagged` ticks the first block is invalid."""
    stat = np.zeros(len(device.config.pmus), int)
    stat[0] = 0x8000
    return [device.frame.encode(), *(device.data(tick, stat * (tick in flagged)) for tick in ticks)]


def without(count, lost):
    return [tick for tick in range(count) if tick not in lost]


def write_raw(path, frames):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(frames))
    return path


def write_pcap(path, frames, times=None):
    with path.open("wb") as file:
        writer = CaptureWriter(file, CaptureFormat.PCAP)
        for raw, time_s in zip(frames, times or [None] * len(frames), strict=True):
            writer.write(StreamKey(idcode_of(raw)), time_s, raw)
    return path


def raw_frames(path):
    parser = StreamParser()
    return parser.feed(path.read_bytes()) + parser.flush()


def data_frames(path, idcode=None):
    frames = (frame.raw for frame in CaptureReader(path) if idcode in (None, frame.stream.idcode))
    return [raw for raw in frames if type_of(raw) == FrameType.DATA]


def write_csv(path, device, ticks, blank=()):
    """The first PMU's first phasor and frequency, with more digits than a frame has. `blank` is (tick, column)."""
    layout, lines = device.layout, ["Timestamp,Bus V magnitude (V),Bus V angle (deg),Bus Frequency (Hz),Note"]
    for tick in ticks:
        truth, time = device.truth(tick), datetime.fromtimestamp(START, UTC) + timedelta(seconds=tick / device.rate)
        numbers = truth[0], np.degrees(truth[layout.angles.start]), truth[layout.frequencies.start]
        cells = ["" if (tick, column) in blank else f"{number:.9f}" for column, number in enumerate(numbers)]
        lines.append(",".join([f"{time:%Y-%m-%d %H:%M:%S.%f}", *cells, f"row {tick}"]))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    return path


def csv_rows(path):
    """Without the header."""
    return list(csv.reader(path.read_text().splitlines()))[1:]
