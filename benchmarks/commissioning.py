"""500 PMUs in one stream, corrected and with derived channels, and `commission`: `python -m benchmarks.commissioning`.

Every PMU has a swap, a scale and a rotation, and the output derives positive sequence. 1% of blocks are flagged. It
holds if no slot is missing and the 99th percentile from write to arrival is within a frame period. The same stream with
nothing to do is measured first. `commission` then examines a minute of such a fleet, with six phasors to a PMU.
"""

import asyncio
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import live_rig as rig
from benchmarks.live_rig import RATE
from c37118 import ConfigFrame, fragment_config
from c37118.framing import seal, set_time
from tests.support.miswired import Fleet

_PMUS = 500
_SETTLING_S = 8
_MEASURED_S = 12
_TABLE = """[[source.pmu]]
idcode = {}
swap = [["VB", "VC"], ["IB", "IC"]]
scale = {{ "I*" = 0.6 }}
rotate_deg = {{ "*" = 30 }}"""


async def _holds(config: ConfigFrame, frames: list[bytes], is_corrected: bool, folder: Path) -> bool:
    device = rig.Device(config)
    await device.start()
    port = rig.free_port()
    tables = [_TABLE.format(pmu.idcode) for pmu in config.config.pmus] * is_corrected
    output = [
        "[[output]]",
        f'listen = "tcp://{rig.HOST}:{port}"',
        'derive = "positive"\nchannels = "?1"' * is_corrected,
    ]
    (folder / "settings.toml").write_text("\n".join(["[[source]]", f'url = "{device.url}"', *tables, *output]))
    written_at: dict[int, float] = {}
    arrived_at: dict[int, float] = {}
    consumer = rig.Consumer(config.idcode, lambda raw, now: arrived_at.setdefault(rig.slot_of(raw), now))
    data = iter(frames)
    async with rig.process([*rig.FILTER, "run", "--config", str(folder / "settings.toml")]) as program:
        await consumer.connect(port)
        await rig.until(lambda: device.sending)
        cpu_before = rig.cpu_s(program)
        async for slot in rig.slots((_SETTLING_S + _MEASURED_S) * RATE):
            frame = bytearray(next(data))
            set_time(frame, *config.config.schedule.stamp(slot), 0)
            raw = seal(frame)
            written_at[slot] = time.perf_counter()
            device.sending.write(raw)
        core_share = (rig.cpu_s(program) - cpu_before) / (_SETTLING_S + _MEASURED_S)
        await asyncio.sleep(1)
        consumer.transport.close()
    device.kill()
    judged = list(written_at)[_SETTLING_S * RATE :]
    delays_ms = [1000 * (arrived_at[slot] - written_at[slot]) for slot in judged if slot in arrived_at]
    p50, p99 = np.percentile(delays_ms or [np.inf], [50, 99])
    missing = len(judged) - len(delays_ms)
    label = "corrected and derived" if is_corrected else "as it came"
    print(f"{label:22}{p50:8.1f}{p99:8.1f}{core_share:7.0%}{missing:15}")
    return not missing and p99 <= 1000 / RATE


def main() -> None:
    fleet = Fleet(_PMUS, 60, RATE)
    fleet.stat[np.random.default_rng(0).random(fleet.stat.shape) < 0.01] = 0x8000
    config = fleet.frame
    frames = fleet.data()
    del fleet
    print(f"{'':22}  p50 ms  p99 ms   core  slots missing")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        held = [asyncio.run(_holds(config, frames, is_corrected, folder)) for is_corrected in (False, True)]
        (folder / "fleet.bin").write_bytes(b"".join(fragment_config(config) + frames))
        began = time.perf_counter()
        subprocess.run([*rig.FILTER, "commission", folder / "fleet.bin"], check=True, stdout=subprocess.DEVNULL)
        print(f"commission takes {time.perf_counter() - began:.1f} s for a minute of {_PMUS} PMUs")
    sys.exit(0 if all(held) else "it does not hold")


if __name__ == "__main__":
    main()
