"""Gathering values into instants, on a fake clock."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.service.sttp.instants import Instants, Patience
from sttpwire.errors import SttpError
from sttpwire.values import Values
from tests.support.rig import START
from tests.support.sttp import ticks

RATE = 30


class Gatherer:
    """Signals 0 to 4 are steady, and 5 is an analog. `closed` has each instant's tick, signals, and time of closing."""

    def __init__(self, devices=range(6), **patience):
        every = np.ones(6, bool)
        self.instants = Instants(every, np.arange(6) < 5, np.array(devices), RATE, Patience(**patience), lambda: START)
        self.closed = []

    def add(self, now, *entries):
        signals, times = np.array([(signal, ticks(tick)) for signal, tick in entries]).T
        values = Values(signals, times, np.zeros(len(times), np.uint32), signals.astype(np.float32))
        self.keep(self.instants.add(values, now / RATE), now)

    def keep(self, instants, now):
        self.closed += [(i.slot - START * RATE, np.flatnonzero(i.ticks).tolist(), now) for i in instants]

    def play(self, span, stamp=lambda signal, tick: tick):
        """One packet for each value. A stamp of None is a value that does not come."""
        for now in span:
            for signal in range(6):
                if (tick := stamp(signal, now)) is not None:
                    self.add(now, (signal, tick))
        return self

    def having(self, signal):
        return [tick for tick, signals, _ in self.closed if signal in signals]

    def delays(self, span):
        return {now - tick for tick, _, now in self.closed if tick in span}


ALL = list(range(6))


def test_a_complete_instant_closes_at_once():
    assert Gatherer().play(range(3)).closed == [(tick, ALL, tick) for tick in range(3)]


@settings(max_examples=20)
@given(
    st.lists(st.integers(0, 200), min_size=6, max_size=6),
    st.sets(st.tuples(st.integers(0, 5), st.integers(0, 39)), max_size=12),
    st.integers(1, 40),
)
def test_whatever_the_delays_the_losses_and_the_packets_every_value_is_in_its_instant(lags, lost, size):
    """Each signal is steadily late by up to 200 slots, and all have begun together."""
    gatherer = Gatherer()
    sent = [(signal, now - lags[signal]) for now in range(260) for signal in range(6)]
    sent = [entry for entry in sent if entry not in lost and not (entry[0] == 5 and lost)]
    for start in range(0, len(sent), size):
        gatherer.add(start // 6, *sent[start : start + size])
    closed = [(tick, signals) for tick, signals, _ in gatherer.closed if 0 <= tick < 40]
    came = set(sent)
    wanted = {tick: [signal for signal in ALL if (signal, tick) in came] for tick in range(40)}
    assert closed == [(tick, signals) for tick, signals in wanted.items() if signals]


def test_a_dead_signal_delays_the_others_once_and_is_awaited_when_it_returns():
    gatherer = Gatherer().play(range(100), lambda signal, tick: None if signal == 4 and 10 <= tick < 60 else tick)
    assert gatherer.having(0) == list(range(100))
    assert gatherer.delays([10]) <= {15, 16}
    assert gatherer.delays(range(27, 100)) == {0}
    assert gatherer.having(4) == [*range(10), *range(60, 100)]


def test_a_slow_analog_holds_up_nothing():
    gatherer = Gatherer().play(range(100), lambda signal, tick: None if signal == 5 and tick % 30 else tick)
    assert gatherer.delays(range(20, 100)) == {0}


def test_silence_of_the_whole_stream_is_only_delay():
    gatherer = Gatherer().play(range(3))
    gatherer.add(3, (0, 3), (1, 3))
    assert gatherer.instants.deadline == math.inf
    gatherer.add(200, *((signal, 3) for signal in range(2, 6)))
    assert gatherer.closed[-1] == (3, ALL, 200)


def test_a_wait_that_the_user_has_set_runs_by_the_clock():
    gatherer = Gatherer(wait_s=0.01, is_by_clock=True).play(range(3))
    gatherer.add(3, (0, 3), (1, 3))
    assert gatherer.instants.deadline == pytest.approx(3 / RATE + 0.01)
    gatherer.keep(gatherer.instants.tick(gatherer.instants.deadline + 1e-9), 3.3)
    assert gatherer.closed[-1] == (3, [0, 1], 3.3)


@pytest.mark.parametrize("is_by_clock", [False, True])
def test_a_signal_that_turns_late_is_waited_for_unless_that_would_break_the_users_wait(is_by_clock):
    def stamp(signal, tick):
        return tick if signal != 1 or tick < 30 else tick - 20 if tick >= 50 else None

    gatherer = Gatherer(wait_s=0.1, is_by_clock=is_by_clock).play(range(150), stamp)
    assert gatherer.delays(range(80, 120)) == {0 if is_by_clock else 20}
    assert (100 in gatherer.having(1)) != is_by_clock


@pytest.mark.parametrize("shift", [-(10**12), -100_000, -400, -20, 20, 400, 100_000, 10**11])
@pytest.mark.parametrize("until", [31, 500])
def test_one_wrong_clock_costs_the_others_nothing(shift, until):
    gatherer = Gatherer().play(range(900), lambda signal, tick: tick + shift * (signal == 1 and 30 <= tick < until))
    assert gatherer.having(0)[:860] == list(range(860))
    assert set(gatherer.having(1)) >= set(range(560, 860))


@pytest.mark.parametrize("is_by_clock", [False, True])
@pytest.mark.parametrize("start", [0, 30])
def test_no_offset_of_one_clock_costs_the_others_data_and_one_too_far_costs_no_time(is_by_clock, start):
    for shift in (-70, -50, -43, -38, -34, -31, -20, 20, 31, 34, 38, 43, 70):
        gatherer = Gatherer(wait_s=0.25, longest_delay_s=1, is_by_clock=is_by_clock)
        gatherer.play(range(200), lambda signal, tick, shift=shift: tick + shift * (signal == 1 and tick >= start))
        assert set(gatherer.having(0)) >= set(range(160)), shift
        assert abs(shift) <= 40 or gatherer.delays(range(120, 160)) == {0}, shift


@pytest.mark.parametrize("devices", [[0, 0, 0, 1, 1, 1], [0, 0, 0, 0, 1, 1]])
@pytest.mark.parametrize("wrong", [0, 1])
@pytest.mark.parametrize("shift", [-100_000, 100_000])
def test_of_two_devices_the_one_that_agrees_with_the_host_is_kept(devices, wrong, shift):
    gatherer = Gatherer(devices).play(range(60), lambda signal, tick: tick + shift * (devices[signal] == wrong))
    assert set(gatherer.having(devices.index(1 - wrong))) >= set(range(40))


@pytest.mark.parametrize("shift", [-100_000, -30, 100, 100_000])
def test_a_jump_of_the_whole_stream_is_followed_and_loses_nothing(shift):
    gatherer = Gatherer().play(range(100), lambda signal, tick: tick + shift * (tick >= 50))
    assert gatherer.closed == [(now + shift * (now >= 50), ALL, now) for now in range(100)]
    assert not gatherer.instants.astray.any()


def test_a_signal_later_than_the_longest_delay_is_dropped_and_counted():
    gatherer = Gatherer(longest_delay_s=1).play(range(300), lambda signal, tick: tick - 90 * (signal == 1))
    assert gatherer.having(0)[:260] == list(range(260))
    assert max(gatherer.delays(range(300))) <= 31
    assert (gatherer.instants.astray + gatherer.instants.late).nonzero()[0].tolist() == [1]


def test_a_packet_of_thousands_of_instants_is_refused():
    with pytest.raises(SttpError, match="2,000 instants"):
        Gatherer().add(0, *((0, tick) for tick in range(2001)))
