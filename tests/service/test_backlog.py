"""Dating the frames that waited while the filter could not run."""

import pytest

from pdc_filter.service.backlog import Backlog, Track
from tests.support.rig import Device


def test_reordered_frames_do_not_make_the_later_ones_late():
    device, backlog = Device(), Backlog(empty_at=0.0)
    track = Track(device.config.time_base, device.data(0), 0.0)
    for tick in range(1, 91, 3):
        for came in tick + 1, tick, tick + 2:
            backlog.add_frame(track, device.data(came), 10.0, print)
    assert backlog.in_order()[-1][0] == pytest.approx(3.0)
