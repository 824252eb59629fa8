"""Write the sample captures and the demo's data: `python -m captures.make`, from the root of the project."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from c37118 import ConfigFrame, Configuration, Format, Layout, PhasorChannel, PmuConfig, Stat
from c37118.capture import CaptureFormat, CaptureWriter, StreamKey, Transport
from c37118.config import FLOAT_POLAR
from captures.simulation import GENERATORS, add_noise, measure
from pdc_filter.recovery.channels import Floats, Ints, Kind, wrap

ROOT = Path(__file__).parent.parent
IDCODE = 39
START_SOC = 1_767_225_600  # 2026-01-01 00:00:00 UTC
LENGTH_S = 25
UNTOUCHED_S = 2  # no damage this early, so that every gap follows measurements
INTEGER_RECTANGULAR = Format(0)
STEADY_COUNTS = 8_000  # leaves 16-bit integers room for four times the steady value
LOOP_S = 40  # of the demo; by its end the swings after the fault have died away
FADE_S = 5


class Stream:
    """The first `LENGTH_S` of the simulation, in one format."""

    def __init__(self, rate: int, nominal_hz: int, block_format: Format) -> None:
        self.rate = rate
        self.values = measure(rate, nominal_hz)[0][: LENGTH_S * rate]
        scales = self.values[0, : 2 * GENERATORS].reshape(-1, 2) / STEADY_COUNTS
        pmus = tuple(
            PmuConfig(
                f"GEN {number}",
                100 + number,
                (PhasorChannel("V1", False, round(volts, 5)), PhasorChannel("I1", True, round(amperes, 5))),
                format=block_format,
                nominal_hz=nominal_hz,
            )
            for number, (volts, amperes) in enumerate(scales.tolist(), 1)
        )
        self.layout = Layout(Configuration(pmus, rate))

    def frames(self, stat: Ints | None = None, values: Floats | None = None) -> list[bytes]:
        """One data frame per slot. `stat` is (slots, pmus), and `values` stands in for the measured ones."""
        stamp, first = self.layout.config.schedule.stamp, START_SOC * self.rate
        return [
            self.layout.encode(IDCODE, *stamp(first + slot), 0 if stat is None else stat[slot], row)
            for slot, row in enumerate(self.values if values is None else values)
        ]

    def write(self, path: Path, frames: Iterable[bytes], transport: Transport = "tcp") -> None:
        config = ConfigFrame(idcode=IDCODE, soc=START_SOC, config=self.layout.config).encode()
        with path.open("wb") as file:
            writer = CaptureWriter(file, CaptureFormat.PCAP if path.suffix == ".pcap" else CaptureFormat.RAW, transport)
            for raw in (config, *frames):
                writer.write(StreamKey(IDCODE), None, raw)


def lossy(stream: Stream) -> list[bytes]:
    """Lose 5% of frames at random, a tenth of a second at 6 s, and half a second in the swing after the fault."""
    rate = stream.rate
    lost = np.random.default_rng(2).random(len(stream.values)) < 0.05
    lost[6 * rate : 6 * rate + rate // 10] = lost[21 * rate : 21 * rate + rate // 2] = True
    lost[: UNTOUCHED_S * rate] = lost[-1] = False
    return [raw for raw, gone in zip(stream.frames(), lost, strict=True) if not gone]


def flagged(stream: Stream) -> list[bytes]:
    """Flag 2% of blocks as absent, and give three PMUs the troubles that README.md lists."""
    rate, pmu_of = stream.rate, stream.layout.pmu_of
    stat = (np.random.default_rng(3).random((len(stream.values), GENERATORS)) < 0.02) * int(Stat.INVALID)
    stat[: UNTOUCHED_S * rate] = stat[-1] = 0
    stat[8 * rate : 12 * rate, 4] |= Stat.SYNC_LOST
    stat[13 * rate : 16 * rate, 6] = Stat.INVALID
    stat[19 * rate : 20 * rate, 2] = Stat.DATA_ERROR_BITS
    error = stat[:, pmu_of] & Stat.DATA_ERROR_BITS
    return stream.frames(stat, np.select([error == Stat.INVALID, error != 0], [np.nan, 0.0], stream.values))


def looped(rate: int) -> Floats:
    """(slots, channels) `LOOP_S` of the simulation whose last slot leads smoothly to its first.

    It starts `FADE_S` into the run, and its end fades into the slots before that. Frequency is shifted by a constant,
    so that the angles make a whole number of turns in one pass.
    """
    values, channels = measure(rate, noisy=False)
    slots, fade = LOOP_S * rate, FADE_S * rate
    values, is_angle, is_freq = values[: slots + fade], channels.is_angle, channels.kind == Kind.FREQ
    voltage_angles = channels.kind == Kind.V_ANGLE
    values[:, is_angle] = np.unwrap(values[:, is_angle], axis=0)
    turn = np.angle(np.exp(1j * (values[slots:] - values[:fade])[:, voltage_angles]).mean())
    values[:, is_angle] -= turn * np.arange(len(values))[:, None] / slots
    values[:, is_freq] -= turn / (2 * np.pi * LOOP_S)

    weight = (1 - np.cos(np.linspace(0, np.pi, fade)))[:, None] / 2
    difference = values[:fade] - values[slots:]
    difference[:, is_angle] = np.unwrap(wrap(difference[:, is_angle]), axis=0)
    values[slots:] += weight * difference
    values[slots:, is_freq] += np.gradient(weight, axis=0) * rate * difference[:, voltage_angles] / (2 * np.pi)
    return add_noise(values[fade:], channels)


def main() -> None:
    folder = ROOT / "captures"
    floats, integers = Stream(60, 60, FLOAT_POLAR), Stream(50, 50, INTEGER_RECTANGULAR)
    floats.write(ROOT / "pdc_filter" / "data" / "demo.PmuCapture", floats.frames(values=looped(60)))
    floats.write(folder / "ieee39-clean.pcap", floats.frames())
    floats.write(folder / "ieee39-lossy.pcap", lossy(floats), "udp")
    floats.write(folder / "ieee39-flagged.pcap", flagged(floats))
    integers.write(folder / "ieee39-integer-50hz.pcap", integers.frames())


if __name__ == "__main__":
    main()
