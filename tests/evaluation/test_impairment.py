from itertools import count, groupby, islice

import numpy as np
import pytest

from c37118 import ConfigFrame, Layout, decode_frame
from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.impairment import Impairer, Impairment
from tests.support import wire

CONFIG = ConfigFrame(idcode=wire.IDCODE, config=wire.config(1, 4))
LAYOUT = Layout(CONFIG.config)
FRAMES = [LAYOUT.encode(wire.IDCODE, k, 0, 0x0800, np.full(16, 50.0)) for k in range(2000)]
CUES = [(0.0, CONFIG), *((k / 50, frame) for k, frame in enumerate(FRAMES))]


def harmed(ordered=True, cues=CUES, **fields):
    impairer = Impairer(Impairment(**fields))
    return list(impairer.apply(cues, ordered=ordered)), impairer


def numbers(cues):
    return [decode_frame(frame).soc for _, frame in cues if isinstance(frame, bytes)]


def test_no_impairment_changes_nothing():
    assert harmed()[0] == CUES


def test_loss_takes_its_share_and_counts_it():
    cues, impairer = harmed(loss=0.1)
    assert impairer.lost_frames == len(CUES) - len(cues) == pytest.approx(200, abs=45)


def test_the_seed_alone_decides_which_frames_are_lost():
    kept = numbers(harmed(loss=0.1)[0])
    assert kept == numbers(harmed(loss=0.1, jitter_ms=50, flagged=0.1)[0])
    assert kept != numbers(harmed(loss=0.1, seed=1)[0])


def test_bursts_have_their_length():
    kept = set(numbers(harmed(bursts=0.005, burst_frames=7)[0]))
    runs = [len(list(run)) for is_kept, run in groupby(range(max(kept)), kept.__contains__) if not is_kept]
    assert {length % 7 for length in runs} == {0}


def test_nothing_is_harmed_before_the_start():
    assert harmed(loss=1, after_s=1)[0] == CUES[:51]


def test_flagged_blocks_are_zeroed_filler_and_their_neighbours_untouched():
    cues, impairer = harmed(flagged=0.25)
    stat, values, _ = LAYOUT.decode_many([decode_frame(frame).encode() for _, frame in cues[1:]])
    flagged = stat == 0x8800
    assert flagged.sum() == impairer.flagged_blocks == pytest.approx(2000, abs=150)
    assert (stat[~flagged] == 0x0800).all()
    assert (values[:, LAYOUT.magnitudes] == np.where(flagged, 0, 50)).all()


@pytest.mark.parametrize("ordered", [True, False])
def test_jitter_delays_within_its_bound_and_reorders_only_datagrams(ordered):
    cues, _ = harmed(ordered, jitter_ms=100)
    times, order = np.array([at_s for at_s, _ in cues[1:]]), numbers(cues)
    delays = times - np.array(order) / 50
    assert (np.diff(times) >= 0).all()
    assert 0 <= delays.min() < 0.09 < delays.max() <= 0.1
    assert sorted(order) == list(range(2000))
    assert (order == sorted(order)) == ordered


def test_no_frame_crosses_a_configuration():
    cues, _ = harmed(False, [*CUES[:101], (CUES[100][0], CONFIG), *CUES[101:200]], jitter_ms=500)
    assert cues[101][1] == CONFIG
    assert sorted(numbers(cues[:101])) == list(range(100))


def test_an_endless_stream_flows():
    endless = ((k / 50, FRAMES[0]) for k in count())
    assert len(list(islice(Impairer(Impairment(loss=0.5, jitter_ms=100)).apply(endless), 50))) == 50


@pytest.mark.parametrize(
    "fields", [{"loss": 10}, {"flagged": np.nan}, {"jitter_ms": -1}, {"burst_frames": 0}, {"seed": -1}]
)
def test_a_value_out_of_range_is_refused(fields):
    with pytest.raises(PdcFilterError):
        Impairment(**fields)
