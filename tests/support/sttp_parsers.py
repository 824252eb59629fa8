"""Everything that reads an STTP peer's bytes. Each may raise SttpError, and nothing else.

The tests give these damaged examples, and `scripts/fuzz` gives them to atheris.
"""

import numpy as np

from c37118 import FrameError
from pdc_filter.service.sttp.devices import fleet_of
from pdc_filter.service.sttp.instants import Instants, Patience
from pdc_filter.service.sttp.intake import Intake
from pdc_filter.service.sttp.machine_code import bind
from sttpwire.cache import decode_cache, encode_cache
from sttpwire.catalog import Catalog
from sttpwire.errors import SttpError
from sttpwire.jobs import finish
from sttpwire.kernels import interpreted
from sttpwire.messages import Command, Modes, command
from sttpwire.metadata import decode_metadata, encode_metadata
from sttpwire.packets import CompactEncoder, Decoder, TsscEncoder
from sttpwire.publisher import PublisherSession
from sttpwire.subscriber import EVERY_MEASUREMENT, SubscriberSession
from sttpwire.subscription import Subscription
from sttpwire.values import Values
from tests.support.sttp import fleet, instant, rows

FLEET = fleet("ELM", "OAK")
CATALOG = Catalog(FLEET)
SIGNALS = len(FLEET.signals)
PLAIN = Modes(gzips_cache=False, gzips_metadata=False)
_INTAKE = Intake(finish(fleet_of(FLEET, [signal.SignalID for signal in FLEET.signals], 0, 60)).config, 1)


def packet(data):
    """As Python, a stray index raises; and the machine code must agree with that. Then the values become frames."""
    outcomes = []
    for binder in interpreted, bind:
        decoder = Decoder(SIGNALS, bind=binder)
        try:
            decoder.add(data)
            values = decoder.take()
            outcomes.append(rows(values))
        except SttpError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]
    if not isinstance(outcomes[0], str):
        instants = Instants(_INTAKE.expected, _INTAKE.is_steady, _INTAKE.columns.pmu_of, 30, Patience())
        columns = np.array([_INTAKE.column_of[signal.SignalID] for signal in FLEET.signals])
        for closed in (*instants.add(values.renumbered(columns), 0.0), *instants.flush()):
            _INTAKE.frame(closed)


def metadata(data):
    """What is read can be written and read again, and makes a configuration."""
    read = finish(decode_metadata(data, gzipped=data[:1] == b"\x1f"))
    again = finish(decode_metadata(finish(encode_metadata(read, False)), False))
    assert len(again.signals) == len(read.signals)
    config = finish(fleet_of(read, [signal.SignalID for signal in read.signals], 0, 60)).config
    try:
        Intake(config, 1)
    except FrameError as error:
        raise AssertionError from error


def cache(data):
    finish(decode_cache(data, gzipped=data[:1] == b"\x1f"))


def expression(data):
    finish(CATALOG.signals_of(data.decode(errors="replace")))


def commands(data):
    session = PublisherSession(CATALOG, bind=bind)
    session.receive(data, 0.0)
    while session.step():
        pass
    session.publish(instant(FLEET, 0))


def responses(data):
    session = SubscriberSession(Subscription(), PLAIN, bind)
    session.receive(data)
    while session.step():
        pass


def examples():
    """Sound input, by parser."""
    values = Values.join(
        [instant(FLEET, tick, flags={"OAK:FQ": tick << 12}).only(slice(tick, None)) for tick in range(4)]
    )
    asked = Subscription(EVERY_MEASUREMENT, udp_port=9, past_s=(1e9, 2e9))
    orders = [command(Command.MODES, PLAIN.encode()), command(Command.METADATA)]
    orders += [command(Command.SUBSCRIBE, each.encode("utf-8")) for each in (asked, Subscription("PPA:1;ELM:FQ"))]
    orders.append(command(Command.CONFIRM_CACHE))
    publisher = PublisherSession(Catalog(fleet("ELM")))
    for order in orders:
        publisher.receive(order, 0.0)
        while publisher.step():
            pass
    publisher.publish(instant(fleet("ELM"), 0))
    return {
        packet: [*TsscEncoder(0, SIGNALS).encode(values), *CompactEncoder(0).encode(values)],
        metadata: [finish(encode_metadata(fleet("ELM"), gzipped)) for gzipped in (False, True)],
        cache: [finish(encode_cache(FLEET.signals[:3], "utf-8", gzipped)) for gzipped in (False, True)],
        expression: [
            b"FILTER TOP 3 ActiveMeasurements WHERE NOT (Device LIKE 'E%' OR ID IN ('PPA:1', 'x')) AND Internal"
            b" AND FramesPerSecond >= 30 AND Phase IS NOT NULL ORDER BY PointTag DESC, ID; PPA:3",
            f"{{{FLEET.signals[0].SignalID}}};FILTER MeasurementDetail WHERE Convert(SignalID, 'x') <> ''".encode(),
        ],
        commands: [b"".join(orders)],
        responses: [b"".join(publisher.responses)],
    }
