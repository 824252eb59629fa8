"""Time and memory of offline repair: `python -m benchmarks.imputation`.

The recording is two PMUs of the 39-bus simulation (12 channels), played forwards and backwards to 54,000 slots, with
fresh noise. It has an event every half minute, which is far more than an archive has, and events cost time.
"""

import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import plain_svd
from benchmarks.timing import cpu_seconds
from captures.simulation import add_noise, measure
from pdc_filter.recovery.channels import Channels, Floats
from pdc_filter.recovery.offline import impute

SLOTS, MISSING = 54_000, 0.3


def damaged_recording(slots: int, pmus: int = 2) -> tuple[Floats, Channels]:
    """Each PMU loses its own 30% of blocks. Past ten PMUs, the generators are measured again."""
    values, simulated = measure(noisy=False)
    channels, rng = Channels.of_pmus(["VI"] * pmus, simulated.rate), np.random.default_rng(0)
    source = {(kind, pmu): column for column, (kind, pmu) in enumerate(zip(simulated.kind, simulated.pmu, strict=True))}
    columns = [source[kind, pmu % simulated.pmu_count] for kind, pmu in zip(channels.kind, channels.pmu, strict=True)]
    played = np.pad(np.arange(len(values)), (0, max(0, slots - len(values))), mode="reflect")[:slots]
    values = add_noise(values[:, columns][played], channels)
    values[1:][(rng.random((slots - 1, pmus)) < MISSING)[:, channels.pmu]] = np.nan
    return values, channels


def peak_megabytes(values: Floats, channels: Channels) -> float:
    """The peak resident memory of a fresh process that loads the values, repairs them and reads the bounds."""
    context = multiprocessing.get_context("forkserver")  # a child of this process would inherit its peak
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
        np.save(path := Path(folder, "values.npy"), values)
        return pool.submit(_repair_file, path, channels).result()


def _repair_file(path: Path, channels: Channels) -> float:
    _ = impute(np.load(path), channels).bounds
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def main() -> None:
    values, channels = damaged_recording(SLOTS)
    seconds = {m: cpu_seconds(partial(impute, values, channels, method=m)) for m in ("osvt", "paper", "hankel")}
    plain = cpu_seconds(partial(plain_svd.impute, values, channels))
    print(f"{SLOTS:,} slots x {len(channels)} channels, {MISSING:.0%} missing, CPU time on one thread")
    print(f"  default:            {seconds['osvt']:.3f} s")
    print(f"  paper, plain SVD:   {plain:.3f} s")
    print(f"  paper:              {seconds['paper']:.3f} s, {plain / seconds['paper']:.1f} times as fast as that")
    bounded = cpu_seconds(lambda: impute(values, channels, method="paper").bounds)
    print(f"  paper, with bounds: {bounded:.3f} s")
    print(f"  hankel:             {seconds['hankel']:.3f} s")

    values, channels = damaged_recording(10 * SLOTS)
    ratio = cpu_seconds(partial(impute, values, channels), 1) / seconds["osvt"]
    print(f"10 times the length:  {ratio:.1f} times the time, in {peak_megabytes(values, channels):.0f} MB resident")

    few, many = (cpu_seconds(partial(impute, *damaged_recording(1200, pmus)), 1) for pmus in (20, 200))
    print(f"200 PMUs against 20:  {many / few:.1f} times the time")


if __name__ == "__main__":
    main()
