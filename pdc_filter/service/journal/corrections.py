"""Standing corrections in the journal: how they are recorded, and how they are undone.

An output's record says how each block is corrected, which is enough to undo a swap. Scaling and turning also round.
So once a second the journal takes, for each such PMU, what the inverse arithmetic gets wrong: the difference, word by
word, from the blocks that were sent. Most of that is zero, so it compresses to a small part of the blocks themselves.
"""

import base64
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import lru_cache

import numpy as np

from c37118 import ConfigFrame, Configuration, FrameType, Layout
from c37118.blocks import Blocks
from c37118.config_codec import decode_configuration, encode_configuration
from c37118.fields import WORD, Words
from c37118.framing import seal, time_of
from c37118.rewiring import rows_of
from pdc_filter.conditioning.corrections.configuration import corrected_pmu, uncorrected
from pdc_filter.conditioning.corrections.frames import FrameCorrector
from pdc_filter.conditioning.notices import Corrected
from pdc_filter.conditioning.stat_policy import is_flagged
from pdc_filter.conditioning.wiring import CorrectedPmu, PhasorWiring, Wiring, rounds
from pdc_filter.service.journal.records import Record, slot_time

_KEY = np.dtype(">u4")


def of_corrections(frame: ConfigFrame) -> list[Record]:
    """For an output's record: each corrected block, with the configuration that its source gave it."""
    extended = frame.frame_type == FrameType.CFG3
    return [
        {
            "block": block,
            "cfg3": extended,
            "sent": encode_configuration(Configuration((pmu.as_sent,), 1), extended=extended).hex(),
            "wiring": asdict(pmu.wiring),
        }
        for block, pmu in enumerate(frame.config.pmus)
        if isinstance(pmu, CorrectedPmu)
    ]


class Rounding:
    """Gathers corrected frames, and makes `rounding` records of them. One thread uses it."""

    def __init__(self) -> None:
        self._gathered: dict[tuple[int, int], tuple[Configuration, list[bytes], list[bytes]]] = {}
        self._tools: dict[int, tuple[Configuration, FrameCorrector, Blocks]] = {}

    def add(self, notice: Corrected) -> None:
        for config, sent, made in zip(notice.configs, notice.sent, notice.made, strict=True):
            _, all_sent, all_made = self._gathered.setdefault((id(config), time_of(sent)[0]), (config, [], []))
            all_sent.append(sent)
            all_made.append(made)

    def records(self, pause: Callable[[], None]) -> Iterator[Record]:
        """Of all that is gathered: one for each stream and second. `pause` lets other threads run."""
        gathered, self._gathered = self._gathered, {}
        self._tools = {key: self._tools.get(key) or _tools(config) for (key, _), (config, _, _) in gathered.items()}
        for (key, soc), (config, sent, made) in gathered.items():
            _, corrector, blocks = self._tools[key]
            missed = rows_of(sent).view(WORD) - corrector.undone(made).view(WORD)
            times = [slot_time(frame, config) for frame in made]
            pmus = []
            for block, pmu in enumerate(config.pmus):
                if rounds(pmu):
                    span = blocks.span(block)
                    keys = np.array([_key(time, frame[span]) for time, frame in zip(times, made, strict=True)], _KEY)
                    words = missed[:, span.start // 2 : span.stop // 2].T.astype(WORD)
                    packed = zlib.compress(keys.tobytes() + words.tobytes())
                    pmus.append({"pmu": pmu.idcode, "blocks": len(made), "data": base64.b64encode(packed).decode()})
                    pause()
            yield {"kind": "rounding", "time": times[0], "soc": soc, "pmus": pmus}


class Undoer:
    """Undoes the corrections in the frames of one configuration of an output.

    Args:
        corrections: from the output's record.
        rounding_at: gives the `rounding` records of one SOC.

    Attributes:
        frame: the configuration as the sources gave it.
    """

    def __init__(
        self, frame: ConfigFrame, corrections: list[Record], rounding_at: Callable[[int], list[Record]]
    ) -> None:
        pmus = list(frame.config.pmus)
        for entry in corrections:
            (sent,) = decode_configuration(bytes.fromhex(entry["sent"]), extended=entry["cfg3"]).pmus
            pmus[entry["block"]] = corrected_pmu(sent, _wiring(entry["wiring"]))
        self._config = replace(frame.config, pmus=tuple(pmus))
        self.frame = uncorrected(replace(frame, config=self._config))
        _, self._corrector, self._blocks = _tools(self._config)
        self._layout = Layout(self._config)
        self._rounded = [block for block, pmu in enumerate(pmus) if rounds(pmu)]
        self._missed_at = lru_cache(maxsize=4)(lambda soc: _unpacked(rounding_at(soc)))

    def undo(self, made: bytes) -> tuple[bytes, bool]:
        """The frame that was sent, and whether that is exact."""
        if len(made) != self._corrector.size:
            return made, True
        (row,) = self._corrector.undone([made])
        missed = self._missed_at(time_of(made)[0])
        time = slot_time(made, self._config)
        is_absent = is_flagged(self._layout.stat(made))
        is_exact = True
        for block in self._rounded:
            span = self._blocks.span(block)
            words = missed[self._config.pmus[block].idcode].get(_key(time, made[span]))
            if words is not None and 2 * len(words) == span.stop - span.start:
                row.view(WORD)[span.start // 2 : span.stop // 2] += words
            elif not is_absent[block]:
                is_exact = False
        return seal(bytearray(row)), is_exact


def _tools(config: Configuration) -> tuple[Configuration, FrameCorrector, Blocks]:
    """The configuration is kept beside them, so that no other takes its `id`."""
    return config, FrameCorrector(config), Blocks(Layout(config))


def _key(time: str, block: bytes) -> int:
    """Tells a corrected block from others, in whatever frame an output carries it."""
    return zlib.crc32(time.encode() + block)


def _unpacked(records: list[Record]) -> defaultdict[int, dict[int, Words]]:
    """By IDCODE and then by `_key`, what to add to an undone block."""
    missed: defaultdict[int, dict[int, Words]] = defaultdict(dict)
    for entry in (entry for record in records for entry in record["pmus"]):
        data = zlib.decompress(base64.b64decode(entry["data"]))
        keys = np.frombuffer(data, _KEY, entry["blocks"])
        words = np.frombuffer(data, WORD, offset=keys.nbytes).reshape(-1, len(keys)).T
        missed[entry["pmu"]].update(zip(keys.tolist(), words, strict=True))
    return missed


def _wiring(fields: Record) -> Wiring:
    return Wiring(
        tuple(PhasorWiring(**phasor) for phasor in fields["phasors"]),
        fields["idcode"],
        fields["station"],
        names=tuple((number, name) for number, name in fields["names"]),
    )
