"""Undoes an output's substitutions, frame by frame.

A mirrored output gives back its source's frames byte for byte, with late ones in their own slots and strays where
they arrived. A concentrated output keeps its own frames, with each block as its source sent it. A converted
output is refused: the records are about its frames before conversion, which its recording no longer has.

Standing corrections are undone last.

Reloads may have made one output each of these in turn, so every frame is restored as the output then was.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Self

from c37118 import ConfigFrame, Layout, Stat
from c37118.fragments import fragment_config
from c37118.framing import CRC_SIZE, readdressed, seal, set_prefix, split
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.stat_policy import has_overflowed
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.journal.corrections import Undoer
from pdc_filter.service.journal.files import Reader
from pdc_filter.service.journal.index import Index
from pdc_filter.service.journal.records import Record, digest, outline, slot_time


@dataclass
class Counts:
    """In frames.

    Attributes:
        restored: had estimates, and have their original blocks again.
        removed: were estimates throughout, for slots that the source never sent.
        unexplained: are marked as modified and have no record: changed upstream, or beyond what the journal kept.
        uncorrected: had standing corrections undone. Of those, the `rounded` lack the record that makes them exact.
    """

    unchanged: int = 0
    restored: int = 0
    removed: int = 0
    late: int = 0
    strays: int = 0
    unexplained: int = 0
    uncorrected: int = 0
    rounded: int = 0


class Restorer:
    """A context manager. Call `restore` with each frame of a recording of one output, in order.

    Raises PdcFilterError if neither `name` nor the recording's `idcode` picks out one output of the journal.
    """

    def __init__(self, journal: Reader, idcode: int, name: str | None = None) -> None:
        self.counts = Counts()
        descriptions = [record for record in journal if record["kind"] == "output"]
        self._output = _choose(descriptions, idcode, name)  # as it was for the frame in hand
        own = [each for each in descriptions if each["output"] == self._output["output"]]
        self._converted = {each.get("converted") for each in own}
        self._index = Index(journal, self._output["output"], (source for each in own for source in each["sources"]))
        self._fitting: list[Record] = []  # the descriptions that the recording's configuration could be of
        self._stream: Stream | None = None
        self._undoer: Undoer | None = None
        self._previous_time: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._index.close()

    def restore(self, raw: ConfigFrame | bytes) -> list[bytes]:
        """The frames that take the place of a configuration, or of a data frame, that the output sent."""
        if isinstance(raw, ConfigFrame):
            if outline(raw.config) in self._converted:
                raise PdcFilterError(
                    f"{self._output['output']} was converted when this was recorded, so its source's bytes are not in "
                    "it; record an output with no format, coordinates, channels, bounds, derive, mark_corrections or "
                    "anti_alias"
                )
            self._stream = Stream(raw)
            self._fitting = _fitting(self._index.descriptions, raw)
            self._output = self._described_at(self._previous_time or "")
            corrections = self._output.get("corrections") if self._output.get("layout") == outline(raw.config) else None
            self._undoer = Undoer(raw, corrections, self._index.rounding_at) if corrections else None
            return [self._as_source(part) for part in fragment_config(self._undoer.frame if self._undoer else raw)]
        return list(map(self._uncorrected, self._without_estimates(raw)))

    def _uncorrected(self, frame: bytes) -> bytes:
        if self._undoer is None:
            return frame
        sent, is_exact = self._undoer.undo(frame)
        self.counts.uncorrected += sent != frame
        self.counts.rounded += not is_exact
        return sent

    def _without_estimates(self, raw: bytes) -> list[bytes]:
        if self._stream is None:
            raise PdcFilterError("the recording has data before any configuration frame; record from the connection on")
        time = slot_time(raw, self._stream.config)
        substitutions = self._index.take_per_source("substitution", digest(raw))
        if substitutions and substitutions[0]["description"] >= 0:
            self._output = self._index.descriptions[substitutions[0]["description"]]
        else:
            self._output = self._described_at(time)
        if not self._output["mirrors"]:
            self._previous_time = time
            return self._concentrated(raw, time, substitutions, self._stream)
        return [frame for original in self._mirrored(raw, time, substitutions) for frame in self._with_strays(original)]

    def _described_at(self, time: str) -> Record:
        return next((each for each in reversed(self._fitting) if each["after"] < time), self._fitting[0])

    def _mirrored(self, raw: bytes, time: str, substitutions: list[Record]) -> Iterator[bytes]:
        if self._previous_time is not None:
            between = self._index.take_between("late", self._previous_time, time)
            yield from (self._late(late) for late in between if late["source"] in self._output["sources"])
        if not substitutions:
            original = self._as_source(raw)
            if self._index.take_all("forwarded", digest(original)) and not self._index.take_all("late", time):
                return  # it is already back in its own slot
            self._count_untouched(raw)
            yield original
        elif substitutions[0]["prefix"]:
            self.counts.restored += 1
            yield _original(raw, substitutions[0])
        elif late := self._index.take_first("late", time, substitutions[0]["source"]):
            yield self._late(late)
        else:
            self.counts.removed += 1
        self._previous_time = time

    def _concentrated(self, raw: bytes, time: str, substitutions: list[Record], stream: Stream) -> list[bytes]:
        late = self._index.take_per_source("late", time)
        if not substitutions and not late:
            self._count_untouched(raw)
            return [raw]
        frame = bytearray(raw)
        for block in (block for substitution in substitutions for block in substitution["blocks"]):
            span = stream.blocks.span(stream.blocks.number_at(block["offset"]))
            frame[span] = bytes.fromhex(block["original"]) if block["original"] else stream.blank[span]
        for record in late:
            _fill_absent(frame, record, stream)
        self.counts.late += len(late)
        if split(frame)[1] == split(stream.blank)[1]:
            self.counts.removed += 1
            return []
        self.counts.restored += 1
        return [seal(frame)]

    def _late(self, record: Record) -> bytes:
        self.counts.late += 1
        return bytes.fromhex(record["frame"])

    def _with_strays(self, frame: bytes) -> Iterator[bytes]:
        frames = [frame]
        while frames:
            yield (frame := frames.pop())
            strays = self._index.take_all("stray", digest(frame))
            strays = [stray for stray in strays if stray["source"] in self._output["sources"]]
            self.counts.strays += len(strays)
            frames += [bytes.fromhex(stray["frame"]) for stray in reversed(strays)]

    def _count_untouched(self, raw: bytes) -> None:
        assert self._stream is not None
        if _is_modified(raw, self._stream.layout, is_corrected=self._undoer is not None):
            self.counts.unexplained += 1
        else:
            self.counts.unchanged += 1

    def _as_source(self, raw: bytes) -> bytes:
        idcode = self._output["source_idcode"]
        return raw if idcode is None else readdressed(raw, idcode)


def _is_modified(raw: bytes, layout: Layout, is_corrected: bool) -> bool:
    if len(raw) != layout.size:
        return False
    stat = layout.stat(raw)
    if is_corrected:
        stat = stat[~has_overflowed(stat)]
    return bool(((stat & int(Stat.DATA_MODIFIED) != 0) & (stat != 0xFFFF)).any())  # 0xFFFF is filler


def _fitting(descriptions: list[Record], frame: ConfigFrame) -> list[Record]:
    """Those that this configuration could be of, less repeats. Older journals do not give the layout."""
    layout = outline(frame.config)
    addressed = [each for each in descriptions if each["idcode"] == frame.idcode] or descriptions
    fitting = [each for each in addressed if each.get("layout", layout) == layout] or addressed
    return [next(run) for _, run in groupby(fitting, itemgetter("sources", "mirrors", "source_idcode"))]


def _choose(outputs: list[Record], idcode: int, name: str | None) -> Record:
    descriptions = {(record["output"], record["idcode"]): record for record in outputs}
    fitting = [record for (output, code), record in descriptions.items() if code == idcode and name in (None, output)]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        names = ", ".join(record["output"] for record in fitting)
        raise PdcFilterError(f"several outputs have IDCODE {idcode}; choose one of {names} with --name")
    held = ", ".join(f"{output} (IDCODE {code})" for output, code in descriptions) or "none"
    wanted = f"IDCODE {idcode}" if name is None else f"the name {name} and IDCODE {idcode}"
    raise PdcFilterError(f"no output in the journal has {wanted}; give a recording of one that it has: {held}")


def _original(sent: bytes, substitution: Record) -> bytes:
    """The source's own CRC proves the result."""
    frame = bytearray(sent)
    set_prefix(frame, bytes.fromhex(substitution["prefix"]))
    for block in substitution["blocks"]:
        original = bytes.fromhex(block["original"])
        frame[block["offset"] : block["offset"] + len(original)] = original
    restored = seal(frame)
    if split(restored)[2].hex() != substitution["crc"]:
        raise PdcFilterError(
            f"the record for {substitution['time']} does not give the source's CRC; use an unedited journal"
        )
    return restored


def _fill_absent(frame: bytearray, late: Record, stream: Stream) -> None:
    """Copy a late frame's blocks into those of a concentrated frame that are absent."""
    source, starts = bytes.fromhex(late["frame"]), stream.layout.block_starts.tolist()
    ends = [start for _, start in late["pmus"][1:]] + [len(source) - CRC_SIZE]
    for (idcode, source_start), source_end in zip(late["pmus"], ends, strict=True):
        for pmu, start, stop in zip(stream.config.pmus, starts, starts[1:], strict=False):
            fits = pmu.idcode == idcode and stop - start == source_end - source_start
            if fits and frame[start:stop] == stream.blank[start:stop]:
                frame[start:stop] = source[source_start:source_end]
                break
