"""The cost of one prediction on 30 channels, against the published algorithm: `python -m benchmarks.prediction`.

The stream is the 39-bus simulation's voltage magnitudes, angles and frequencies. As in the paper, every slot is
predicted before it arrives. The model's time is all that it does: estimating, storing and refitting.
"""

import numpy as np

from benchmarks import plain_svd
from benchmarks.timing import cpu_seconds
from captures.simulation import measure_voltages
from pdc_filter.recovery.channels import Channels, Floats
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.published import PublishedPredictor


def run_model(values: Floats, channels: Channels, first: int) -> None:
    model, columns = Model(channels), np.arange(len(channels))
    for slot, row in enumerate(values):
        if slot >= first:
            model.estimate(slot, columns)
        model.put(slot, row)
        model.housekeep(slot)


def main() -> None:
    values, channels = measure_voltages()
    predictor = PublishedPredictor(channels, hankel=False)
    windows = [values[slot - predictor.window : slot] for slot in range(predictor.window, len(values))]
    plain = cpu_seconds(lambda: [plain_svd.predict(past, channels) for past in windows])
    print(f"One prediction of {len(channels)} channels, CPU time on one thread")
    print(f"  published, plain SVD:       {1e6 * plain / len(windows):4.0f} us")
    for name, seconds in (
        ("--method paper", cpu_seconds(lambda: [predictor.predict(past) for past in windows])),
        ("default, refits included", cpu_seconds(lambda: run_model(values, channels, predictor.window))),
    ):
        print(f"  {name + ':':27} {1e6 * seconds / len(windows):4.0f} us, {plain / seconds:.2f} times as fast")


if __name__ == "__main__":
    main()
