"""A survey as text. Cells are `Text`, so that names are never read as markup."""

import heapq
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pdc_filter.archive.inspection.survey import Report
from pdc_filter.service.logs import printable

_MAX_CHANNELS = 80  # a few screens; past this they are listed on request
_MAX_PMUS = 40
_PIPED_WIDTH = 200
_UNITS = {"voltage": "V", "current": "A", "frequency": "Hz", "rocof": "Hz/s"}
_STAT_WORDS = {
    "good": "good",
    "pmu_error_no_information": "PMU error (01)",
    "test_mode_or_absent": "test or absent (10)",
    "pmu_error": "invalid (11)",
    "sync_lost": "sync lost",
    "sorted_by_arrival": "sorted by arrival",
    "trigger": "trigger",
    "config_change": "configuration change",
    "data_modified": "modified",
}
_FAULT_WORDS = {
    "crc_errors": "with a bad CRC",
    "wrong_size": "of the wrong size",
    "duplicates": "repeated",
    "out_of_order": "out of order",
    "strays": "with a wild timestamp",
    "off_schedule": "off the reporting schedule",
    "clock_unlocked": "from an unlocked clock",
}


def show(source: str, report: Report, in_full: bool) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH

    def line(text: str, style: str = "") -> None:
        console.print(Text(printable(text), style), soft_wrap=True)

    streams = report["streams"]
    line(f"{source}: {report['format']}, {_count(len({stream['stream'] for stream in streams}), 'stream')}", "bold")
    if report["format"] not in ("pcap", "pcapng", "raw"):
        for text in report["understood"]:
            line(f"  {text}")
    for stream in streams:
        line("")
        line(_title(stream), "bold")
        for label, text in _facts(stream) if stream["configured"] else _bare_facts(stream):
            line(f"  {label:<9} {text}")
        if pmus := stream.get("pmus"):
            listed = pmus if in_full else _most_troubled(pmus)
            console.print(_pmu_table(listed))
            if len(listed) < len(pmus):
                line(f"  --all lists its {len(pmus):,} PMUs; these {len(listed)} lack the most values")
            channels = sum(len(pmu["channels"]) + len(pmu["analogs"]) for pmu in pmus)
            if in_full or channels <= _MAX_CHANNELS:
                console.print(_channel_table(pmus))
            else:
                line(f"  --all lists its {channels:,} channels")


def _title(stream: Report) -> str:
    route = f", {stream['transport']} {stream['source']} to {stream['destination']}" if "source" in stream else ""
    return f"Stream {stream['stream']}{route}" + (f", configuration {stream['part']}" if stream["part"] > 1 else "")


def _facts(stream: Report) -> Iterator[tuple[str, str]]:
    rate, missing = stream["rate"], stream["missing_frames"]
    wire = f", {stream['frame_bytes']:,} bytes each, TIME_BASE {stream['time_base']}" if "time_base" in stream else ""
    yield "Frames", f"{stream['frames']:,} at {rate:g} a second{wire}"
    if stream["duration_s"]:
        yield "Time", f"{stream['start']} to {stream['end']} ({stream['duration_s']:,.2f} s)"
        gaps, blocks = stream["pmu_gaps"], stream["missing_blocks"]
        yield "Gaps", f"{gaps:,}, PMU by PMU, of {_count(blocks, 'block')} in all" if gaps else "none"
        share = f"{missing / rate / stream['duration_s']:.2%}"
        yield "Lost", f"{_count(missing, 'frame')} ({share}), in {_count(stream['gaps'], 'run')}" if missing else "none"
    for number, gap in enumerate(stream["longest_gaps"]):
        length = f"{_count(gap['frames'], 'frame')} ({gap['frames'] / rate:,.3f} s)"
        yield "" if number else "Longest", f"{length} from {gap['start']}"
    faults = [f"{_count(stream[key], 'frame')} {words}" for key, words in _FAULT_WORDS.items() if stream.get(key)]
    faults += [_count(stream["clock_jumps"], "step") + " back in time"] * bool(stream["clock_jumps"])
    yield "Faults", ", ".join(faults) or "none"
    if arrival := stream.get("arrival"):
        least, most, pause = (arrival[key] for key in ("least_delay_s", "most_delay_s", "longest_pause_s"))
        spread = f"varying by {_span(most - least)}; longest pause {_span(pause)}"
        yield "Arrival", f"{_span(abs(least))} {'before' if least < 0 else 'after'} the timestamp, {spread}"


def _bare_facts(stream: Report) -> Iterator[tuple[str, str]]:
    yield "Problem", f"{stream['problem']}, so channels and gaps are unknown; give one with --config-from FILE"
    if stream["frames"]:
        usual = f", usually {stream['usual_frames_per_second']} a second" if stream["usual_frames_per_second"] else ""
        yield "Frames", f"{stream['frames']:,} of {stream['frame_bytes']:,} bytes{usual}"
        yield "Time", f"{stream['start']} to {stream['end']}, in whole seconds"
        yield "STAT", f"first PMU: {_stat(stream['first_block_stat'])}"


def _most_troubled(pmus: Sequence[Report]) -> list[Report]:
    """As many as are listed, in their own order: those whose worst channel is most often absent or flagged."""
    lacking = [max((channel["unusable"] for channel in pmu["channels"]), default=0) for pmu in pmus]
    worst = heapq.nlargest(_MAX_PMUS, range(len(pmus)), key=lacking.__getitem__)
    return [pmus[number] for number in sorted(worst)]


def _pmu_table(pmus: Sequence[Report]) -> Table:
    rows = (
        (pmu["station"], pmu["idcode"], f"{pmu['nominal_hz']:g} Hz", _contents(pmu), _stat(pmu["stat"])) for pmu in pmus
    )
    return _table(("Station", "IDCODE", "Nominal", "Contents", "STAT"), rows, right=(1, 2))


def _contents(pmu: Report) -> str:
    phasors = sum(channel["phasor"] for channel in pmu["channels"])
    parts = {"phasor": phasors, "analog": len(pmu["analogs"]), "digital word": pmu["digital_words"]}
    text = ", ".join(_count(number, noun) for noun, number in parts.items() if number)
    return "; ".join(filter(None, [text or _count(len(pmu["channels"]), "channel"), pmu.get("format")]))


def _channel_table(pmus: Sequence[Report]) -> Table:
    def rows() -> Iterator[tuple[object, ...]]:
        for pmu in pmus:
            for channel in pmu["channels"]:
                quantity, mean = channel["quantity"], channel["mean"]
                kind = quantity.replace("_", " ").replace("rocof", "ROCOF") + " phasor" * channel["phasor"]
                value = "" if mean is None else f"{mean:,.{1 if abs(mean) >= 1e3 else 3}f} {_UNITS[quantity]}"
                yield pmu["station"], channel["name"], kind, value, f"{channel['unusable']:,}"
            yield from ((pmu["station"], name, "analog", "", "") for name in pmu["analogs"])

    return _table(("Station", "Channel", "Kind", "Mean", "Absent or flagged"), rows(), right=(3, 4))


def _table(heads: Sequence[str], rows: Iterable[Sequence[object]], right: Sequence[int]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for number, head in enumerate(heads):
        table.add_column(head, justify="right" if number in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    return table


def _stat(counts: dict[str, int]) -> str:
    return ", ".join(f"{number:,} {_STAT_WORDS[key]}" for key, number in counts.items() if number or key == "good")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _span(seconds: float) -> str:
    if seconds >= 7200:
        return f"{seconds / 3600:,.1f} h"
    return f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:,.1f} s"
