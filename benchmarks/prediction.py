"""The cost of one prediction on 30 channels, against the published algorithm: `python -m benchmarks.prediction`.

The stream is the 39-bus simulation's voltage magnitudes, angles and frequencies. The model's time is all that it
does (storing, refitting and estimating) while one slot in two is lost, divided by the number of predictions.
"""

import numpy as np

from benchmarks import plain_svd
from benchmarks.timing import cpu_seconds
from captures.simulation import measure_voltages
from pdc_filter.recovery.channels import Channels, Floats
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.published import PublishedPredictor

WINDOW = 30


def run_model(values: Floats, channels: Channels) -> None:
    model, columns = Model(channels), np.arange(len(channels))
    for slot, row in enumerate(values):
        if slot >= WINDOW and lost(slot):
            model.estimate(slot, columns)
        else:
            model.put(slot, row)
        model.housekeep(slot)


def lost(slot: int) -> bool:
    return slot % 2 == 1


def main() -> None:
    values, channels = measure_voltages()
    given = values.copy()
    given[1::2] = np.nan
    windows = [given[slot - WINDOW - 1 : slot - 1] for slot in range(WINDOW, len(values)) if lost(slot)]
    predictor = PublishedPredictor(channels, hankel=False)
    plain = cpu_seconds(lambda: [plain_svd.predict(past, channels) for past in windows])
    print(f"One prediction of {len(channels)} channels, CPU time on one thread")
    print(f"  published, plain SVD:       {1e6 * plain / len(windows):4.0f} us")
    for name, seconds in (
        ("--method paper", cpu_seconds(lambda: [predictor.predict(past) for past in windows])),
        ("default, refits included", cpu_seconds(lambda: run_model(values, channels))),
    ):
        print(f"  {name + ':':27} {1e6 * seconds / len(windows):4.0f} us, {plain / seconds:.2f} times as fast")


if __name__ == "__main__":
    main()
