"""The slot store keeps what its readers need, and nothing is sent in the middle of a write."""

from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.source import Source
from pdc_filter.conditioning.inputs.store import SlotStore
from tests.support.rig import INVALID, MODIFIED, Device, Rig, output, schedule, source

STREAM = Stream(Device().frame)


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from([1] * 6 + [2, 9, 10, 20, 10**9]), st.none() | st.integers(0, 30)), max_size=80)
)
def test_no_frame_is_overwritten_until_it_is_released(steps):
    store = SlotStore()
    row = store.add("a")
    row.stream = STREAM
    store.keep(row, seconds=2)
    needed, position = [], 0
    for step, kept in steps:
        position += step
        store.put(row, position, str(position).encode(), whole=True, at=0.0, copies=1)
        needed.append(position)
        if kept is not None:
            needed = needed[max(len(needed) - kept, 0) :]
            store.release(row, needed[0] if needed else position + 1)
        assert [store.frame(row, position) for position in needed] == [str(position).encode() for position in needed]
    store.release(row, position + 1)
    assert row.size == row.reach


def test_a_ring_grows_for_a_backlog_only_up_to_a_limit_and_shrinks_afterwards():
    a, b = Device(["V"], rate=5), Device(["V"], idcode=8, rate=5)
    rig = Rig([source("a"), source("b")], [output(sources="ab")]).connect(a).connect(b, "b")
    row = rig.engine._store.rows["a"]
    rig.together((0, 3), a=a, b=b)
    rig.deliver((400, link, raw) for _, link, raw in schedule("a", (3, 400), a))
    assert 60 * 5 < row.size < 250 * 5
    rig.together((400, 600), a=a, b=b)
    assert (row.size, rig.ticks()) == (row.reach, list(range(3000)))


def test_a_mirror_repairs_and_sends_the_frames_that_a_renumbering_erases_in_the_same_batch(monkeypatch):
    a, b = Device(["V"]), Device(["V"], idcode=8)
    rig = Rig([source("a"), source("b")], [output()]).connect(a).connect(b, "b")
    rig.together((0, 3), a=a, b=b)
    receive, sent_meanwhile = Source.receive, []

    def watched(*arguments):
        before = len(rig.sent())
        receive(*arguments)
        sent_meanwhile.append(len(rig.sent()) - before)

    monkeypatch.setattr(Source, "receive", watched)
    frames = [a.data(tick, INVALID * (tick % 7 == 0)) for tick in range(90, 600)]  # 17 s ahead of the other source
    rig.engine.place(["a"] * len(frames), frames, 3.0)
    rig.engine.send_due(3.0)
    assert (rig.ticks(), any(sent_meanwhile)) == (list(range(600)), False)
    assert sum(rig.stat(tick) == [MODIFIED] for tick in range(91, 238, 7)) == 21
    assert rig.tally().slots == 600
