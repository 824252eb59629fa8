"""Several sources' frames seen as one wide frame, so that they are decoded and patched in one pass."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from c37118 import ConfigFrame
from c37118.blocks import Joiner
from c37118.config import WideConfiguration
from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.recovery.channels import Ints, Kind, Mask


class Part(NamedTuple):
    """One source in a joined stream, and the numbers of the blocks that are taken from it."""

    source: str
    stream: Stream
    blocks: tuple[int, ...]

    @classmethod
    def of(cls, source: str, stream: Stream, idcodes: Sequence[int] | None = None) -> "Part":
        """With no `idcodes`, every block is taken."""
        pmus = enumerate(stream.config.pmus)
        return cls(source, stream, tuple(k for k, pmu in pmus if idcodes is None or pmu.idcode in idcodes))


class JoinedStream:
    """The chosen blocks of some sources, in order.

    Args:
        frame: the configuration of the whole. By default it is that of a lone part, or one made for decoding.

    Attributes:
        stream: the whole.
        signatures: (parts,) of their streams.
        part_of_block, own_block: (pmus,) the part that each block of the whole comes from, and its number there.
        part_of_channel, own_channel: (channels,) the same for each channel.
    """

    def __init__(self, parts: Sequence[Part], frame: ConfigFrame | None = None) -> None:
        self.parts = parts
        self.signatures = np.array([part.stream.signature for part in parts], np.int64)
        self.part_of_block: Ints = np.repeat(np.arange(len(parts)), [len(part.blocks) for part in parts])
        self.own_block = np.array([block for part in parts for block in part.blocks], np.int64)
        first = parts[0].stream
        if frame is None and len(parts) == 1 and len(parts[0].blocks) == len(first.config.pmus):
            self.stream = first
        else:
            pmus = tuple(part.stream.config.pmus[block] for part in parts for block in part.blocks)
            frame = frame or ConfigFrame(idcode=0, config=WideConfiguration(pmus, first.schedule.data_rate))
            self.stream = Stream(frame, np.concatenate([part.stream.passed[list(part.blocks)] for part in parts]))
        self.part_of_channel: Ints = self.part_of_block[self.stream.channels.pmu]
        self.own_channel = self._own_channels()
        self._joiner = Joiner([(part.stream.layout, part.blocks) for part in parts])

    @property
    def keys(self) -> list[object]:
        """(pmus,) what makes each block the same PMU's in another joined stream."""
        pairs = zip(self.part_of_block.tolist(), self.stream.config.pmus, strict=True)
        return [(self.parts[part].source, pmu.idcode) for part, pmu in pairs]

    def join(self, frames: list[bytes], present: Mask) -> tuple[bytearray, np.ndarray]:
        """One frame from each part's, and (parts,) their time-quality bytes. Its prefix and CRC are left as zeros.

        The frames that are not `present` are replaced, in the list too, by absent blocks.
        """
        for part in (~present).nonzero()[0].tolist():
            frames[part] = self.parts[part].stream.blank
        return self._joiner.join(frames)

    def read(self, frame: bytes, suspects: Mapping[int, Mask]) -> Reading:
        """Decode a joined frame. `suspects` are, by part, the channels that detection objects to."""
        reading = self.stream.read(frame)
        if not suspects:
            return reading
        suspect = np.zeros(len(self.own_channel), bool)
        for part, own in suspects.items():
            mine = self.part_of_channel == part
            suspect[mine] = own[self.own_channel[mine]]
        return reading.distrusting(suspect)

    def _own_channels(self) -> Ints:
        """Like every stream, the whole has its magnitudes, then its angles, FREQs and DFREQs, each in block order."""
        own, kinds = [], []
        for _, stream, blocks in self.parts:
            taken = np.zeros(len(stream.config.pmus), bool)
            taken[list(blocks)] = True
            own.append(np.flatnonzero(taken[stream.channels.pmu]))
            kinds.append(stream.channels.kind[own[-1]])
        kind = np.concatenate(kinds)
        quantity = np.where(kind < Kind.FREQ, kind // 2, kind)  # voltages and currents lie together
        return np.concatenate(own)[quantity.argsort(kind="stable")]
