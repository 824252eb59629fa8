"""Dating the frames that waited while the filter could not run."""

import pytest

from pdc_filter.service.backlog import Backlog, Track
from tests.support.rig import Device

DEVICE = Device()


def dates(frames):
    backlog, track = Backlog(empty_at=0.0), Track(DEVICE.config.time_base, DEVICE.data(0), 0.0)
    for frame in frames:
        backlog.add_frame(track, frame, 10.0, print)
    return [at for at, _ in backlog.due(everything=True)]


def test_reordered_frames_do_not_make_the_later_ones_late():
    ticks = [came for tick in range(1, 91, 3) for came in (tick + 1, tick, tick + 2)]
    assert dates(map(DEVICE.data, ticks))[-1] == pytest.approx(3.0)


@pytest.mark.parametrize("shift", [-(10**6), -60, 10**6])
def test_nor_does_a_wild_timestamp(shift):
    frames = [DEVICE.data(tick, shift=shift * (tick % 20 == 0)) for tick in range(1, 91)]
    assert dates(frames)[-1] == pytest.approx(3.0)
