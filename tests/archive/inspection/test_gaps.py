import json
import re

import numpy as np
import pytest

from tests.support.recordings import succeed, write_raw
from tests.support.rig import Device


@pytest.mark.parametrize("name", ["in.bin", "in.csv", "in.cff"])
def test_inspect_counts_gaps_as_the_report_does(tmp_path, name):
    device, rng = Device(["VI", "V", "V"]), np.random.default_rng(0)
    flagged, lost = rng.random((300, 3)) < 0.1, rng.random(300) < 0.05
    flagged[-2:], lost[[0, -1]] = True, False
    frames = [device.data(tick, 0x8000 * flagged[tick]) for tick in np.flatnonzero(~lost).tolist()]
    source = write_raw(tmp_path / "frames.bin", [device.frame.encode(), *frames])
    succeed("convert", source, "-o", tmp_path / name)
    lacking = flagged | lost[:, None]
    gaps = np.count_nonzero(np.diff(lacking.astype(int), axis=0, prepend=0) == 1)

    (stream,) = json.loads(succeed("inspect", tmp_path / name, "--json").out)["streams"]
    assert (stream["pmu_gaps"], stream["missing_blocks"]) == (gaps, lacking.sum())
    assert re.search(rf"Gaps +{gaps}, PMU by PMU", succeed("inspect", tmp_path / name).out)
    succeed("impute", tmp_path / name, "-o", tmp_path / "out.bin", "--report", tmp_path / "r.html")
    text = re.sub(r"<[^>]*>", " ", (tmp_path / "r.html").read_text())
    assert re.search(rf"\b{gaps}\s+gaps, PMU by PMU", text)
