"""A publisher and a subscriber, joined without sockets."""

import struct

import numpy as np
import pytest

from pdc_filter.service.sttp.machine_code import bind
from sttpwire.catalog import Catalog
from sttpwire.errors import SttpError
from sttpwire.messages import Command, Modes, Response, command, response
from sttpwire.publisher import FloodError, PublisherSession
from sttpwire.subscriber import EVERY_MEASUREMENT, Subscribed, SubscriberSession
from sttpwire.subscription import Subscription
from tests.support.sttp import Consumer, fleet, instant

ELM, BOTH = fleet("ELM"), fleet("ASH", "ELM")


def work(session):
    while session.step():
        pass


class Pair:
    def __init__(self, modes=None, catalog=True, **asked):
        self.publisher = PublisherSession(Catalog(ELM) if catalog else None, bind=bind)
        self.subscriber = SubscriberSession(Subscription(**{"expression": EVERY_MEASUREMENT} | asked), modes, bind)
        self.consumer = Consumer()

    def up(self):
        self.publisher.receive(b"".join(self.subscriber.commands), 0.0)
        self.subscriber.commands.clear()
        work(self.publisher)

    def down(self):
        data = b"".join(self.publisher.responses)
        self.publisher.responses.clear()
        for start in range(0, len(data), 97):
            self.subscriber.receive(data[start : start + 97])
            work(self.subscriber)
        while self.subscriber.events:
            event = self.subscriber.events.pop(0)
            self.consumer.subscribed(event) if isinstance(event, Subscribed) else self.consumer.values(event, 0)

    def settle(self):
        for _ in range(5):
            self.up()
            self.down()
        return self


def test_the_modes_of_openpdc_and_of_sttpapi():
    assert Modes.decode(bytes.fromhex("E4000062")) == Modes(encoding="utf-16-le")
    assert Modes.decode(bytes.fromhex("E0000262")) == Modes()
    assert Modes.decode(bytes.fromhex("E0000102")) == Modes(2, "utf-16-be", False, False, False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("packed", [True, False])
def test_a_subscriber_gets_what_it_chose(encoding, packed):
    pair = Pair(Modes(2, encoding, packed, packed, packed), expression="ELM:FQ;ELM:DF;ELM:PM1", skips_nan=True).settle()
    pair.publisher.publish(instant(ELM, 1, flags={"ELM:FQ": 0x1000}, values={"ELM:FQ": 60.5, "ELM:DF": np.nan}))
    pair.down()
    assert pair.consumer.metadata == ELM
    assert list(pair.consumer.got[1]) == ["ELM:FQ", "ELM:PM1"]
    assert pair.consumer.got[1]["ELM:FQ"][:2] == (60.5, 0x1000)


def test_commands_wait_for_the_catalog():
    pair = Pair(catalog=False).settle()
    assert pair.publisher.waiting
    assert pair.consumer.metadata is None
    pair.publisher.set_catalog(Catalog(ELM))
    assert pair.settle().publisher.streaming


def test_a_change_of_configuration_is_announced_and_loses_nothing():
    pair = Pair().settle()
    pair.publisher.publish(instant(ELM, 0))
    pair.publisher.set_catalog(Catalog(BOTH))
    for tick in range(1, 9):
        pair.publisher.publish(instant(BOTH, tick))
        pair.up() if tick % 2 else pair.down()
    pair.settle()
    assert pair.consumer.metadata == BOTH
    assert [len(pair.consumer.got[tick]) for tick in range(9)] == [9] + [18] * 8
    assert [pair.consumer.got[tick]["ELM:AV1"][0] for tick in range(9)] == pytest.approx([7.5] * 9, rel=1e-3)


def test_no_data_leaves_before_the_cache_is_confirmed():
    pair = Pair()
    pair.up(), pair.down(), pair.up()
    pair.publisher.publish(instant(ELM, 0))
    work(pair.publisher)
    assert [message[4] for message in pair.publisher.responses] == [Response.CACHE, Response.SUCCESS]
    assert len(pair.settle().consumer.got[0]) == 9


def test_version_one_has_no_slot_and_no_confirmation():
    publisher = PublisherSession(Catalog(ELM), bind=bind)
    subscribe = command(Command.SUBSCRIBE, Subscription("PPA:1").encode("utf-8"))
    publisher.receive(command(Command.MODES, Modes(1, gzips_cache=False).encode()) + subscribe, 0)
    work(publisher)
    assert publisher.streaming
    assert publisher.responses[0][6:10] == publisher.responses[0][10:14]


@pytest.mark.parametrize(
    ("order", "cause"),
    [(command(Command.SUBSCRIBE, Subscription("FILTER x").encode("utf-8")), "no table"), (b"\0\0\0\1\x44", "68")],
)
def test_a_refused_command_is_answered_and_the_subscription_goes_on(order, cause):
    pair = Pair().settle()
    pair.publisher.receive(order, 0)
    work(pair.publisher)
    assert pair.publisher.streaming
    with pytest.raises(SttpError, match=f"the publisher refused .*{cause}"):
        pair.down()


def test_unsubscribing_stops_the_data():
    pair = Pair().settle()
    pair.publisher.receive(command(Command.UNSUBSCRIBE), 0)
    pair.publisher.publish(instant(ELM, 0))
    assert not pair.settle().consumer.got


@pytest.mark.parametrize(
    ("data", "kind", "cause"),
    [
        (b"GET / HTTP/1.1\r\n", SttpError, "over the limit"),
        (command(Command.METADATA), SttpError, "operational modes"),
        (command(Command.MODES, b"\0\0\0\x0a"), SttpError, "version 10"),
        (command(Command.MODES, Modes().encode()) + command(Command.METADATA) * 50, FloodError, "far more"),
    ],
    ids=range(4),
)
def test_what_is_not_sttp_ends_the_connection_with_the_reason(data, kind, cause):
    publisher = PublisherSession(Catalog(ELM))
    with pytest.raises(kind, match=cause):
        publisher.receive(data, 0)
    assert cause.encode() in publisher.responses[-1]


def test_a_subscriber_echoes_notices_follows_base_times_and_skips_the_unknown():
    pair = Pair().settle()
    time = int(instant(ELM, 3).ticks[0])
    pair.publisher.responses += [
        response(Response.NOTICE, 2, b"abcdhello"),
        response(0x99, 2, b"?"),
        response(Response.DATA, 2, b"\x12for a cache that it lacks"),
        response(Response.BASE_TIMES, 2, struct.pack(">Iqq", 1, 0, time - 5)),
        response(Response.DATA, 2, struct.pack(">BIBifI", 2, 1, 0xC0, 1, 59.5, 5)),
    ]
    pair.down()
    assert pair.subscriber.commands == [command(Command.CONFIRM_NOTICE, b"abcd")]
    assert pair.consumer.got == {3: {"ELM:FQ": (59.5, 0, time)}}
