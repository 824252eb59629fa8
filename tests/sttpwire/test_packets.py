"""Data packets: what goes in comes out, here and in GPA's Python library."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sttp.transport.tssc.decoder import Decoder as TheirDecoder

from pdc_filter.service.sttp.machine_code import bind
from sttpwire.errors import SttpError
from sttpwire.kernels import interpreted
from sttpwire.packets import PACKET_BYTES, CompactEncoder, Decoder, TsscEncoder
from sttpwire.values import BAD_DATA, CALCULATED_VALUE, Values
from tests.support.sttp import rows, ticks

SIGNALS = 70_000


def as_values(entries):
    signal, time, flags, bits = (np.array(part, np.int64) for part in zip(*entries, strict=True))
    return Values(signal, time, flags.astype(np.uint32), bits.astype(np.uint32).view(np.float32))


def streams(times):
    """Packets of values that often repeat, so that every code is used and tables are rebuilt."""
    words = st.sampled_from([0, 1, 0x1000, 0x42700000, 0x42700007]) | st.integers(0, 2**32 - 1)
    signals = st.integers(0, 3) | st.integers(0, SIGNALS - 1)
    value = st.tuples(signals, st.integers(0, 5).map(ticks) | times, words, words)
    return st.lists(st.lists(value, min_size=1, max_size=30).map(as_values), min_size=1, max_size=6)


@given(streams(st.integers(-(2**63), 2**63 - 1)))
def test_tssc_keeps_every_bit_and_machine_code_agrees_with_python(batches):
    encoders = [TsscEncoder(0, SIGNALS, binder) for binder in (bind, interpreted)]
    decoders = [Decoder(SIGNALS, bind=binder) for binder in (bind, interpreted)]
    for values in batches * 2:
        (payload,), as_python = (encoder.encode(values) for encoder in encoders)
        assert [payload] == as_python
        for decoder in decoders:
            decoder.add(payload)
            assert rows(decoder.take()) == rows(values)


@given(streams(st.integers(0, 2**62)))
def test_gpas_decoder_reads_our_tssc(batches):
    encoder, theirs = TsscEncoder(0, SIGNALS, bind), TheirDecoder()
    for values in batches * 4:
        values = values._replace(value=np.nan_to_num(values.value))  # it passes numbers through a double
        (payload,) = encoder.encode(values)
        theirs.set_buffer(payload[8:])
        read = [theirs.try_get_measurement() for _ in range(values.size + 1)]
        assert [entry[4:] for entry in read] == [(True, None)] * values.size + [(False, None)]
        assert [entry[:4] for entry in read[:-1]] == list(zip(*values, strict=True))


@pytest.mark.parametrize("tssc", [True, False])
def test_a_large_instant_is_cut_into_packets_that_a_datagram_holds(tssc):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=SIGNALS).astype(np.float32)
    values = Values(rng.permutation(SIGNALS), np.full(SIGNALS, ticks(1)), np.zeros(SIGNALS, np.uint32), numbers)
    payloads = (TsscEncoder(1, SIGNALS, bind) if tssc else CompactEncoder(1)).encode(values)
    assert max(map(len, payloads)) <= PACKET_BYTES + 8
    assert {payload[0] for payload in payloads} == {0x18 if tssc else 0x12}
    decoder = Decoder(SIGNALS, bind=bind)
    for payload in payloads:
        decoder.add(payload)
    assert rows(decoder.take()) == rows(values)


def test_the_sequence_wraps_to_one_and_zero_resets():
    values = as_values([(0, ticks(0), 0, 7)])
    encoder, decoder = TsscEncoder(0, 1, bind), Decoder(1, bind=bind)
    decoder.add(*encoder.encode(values))
    encoder.sequence = decoder._sequence = 0xFFFF
    payloads = [*encoder.encode(values), *encoder.encode(values), *TsscEncoder(0, 1, bind).encode(values)]
    assert [payload[6:8] for payload in payloads] == [b"\xff\xff", b"\0\1", b"\0\0"]
    for payload in payloads:
        decoder.add(payload)
    assert rows(decoder.take()) == rows(values) * 4
    with pytest.raises(SttpError, match="block 2 came in place of 1"):
        decoder.add(*encoder.encode(values))


def test_the_compact_format_byte_for_byte():
    values = as_values([(3, ticks(0), CALCULATED_VALUE, 0x42700000), (1, ticks(1), BAD_DATA, 0)])
    body = struct.pack(">BifqBifq", 0x10, 3, 60, ticks(0), 0x02, 1, 0, ticks(1))
    assert CompactEncoder(0).encode(values) == [b"\2\0\0\0\2" + body]
    assert CompactEncoder(0, has_times=False).encode(values) == [b"\2\0\0\0\2" + body[:9] + body[17:26]]
    decoder = Decoder(4, np.array([ticks(0), ticks(30)]), bind)
    decoder.add(b"\2\0\0\0\4" + body + struct.pack(">BifIBifI", 0x40, 0, 0, 5, 0xC4, 2, 0, 6))
    assert [row[:3] for row in rows(decoder.take())] == [
        (3, ticks(0), CALCULATED_VALUE),
        (1, ticks(1), 0xEF03),
        (0, ticks(0) + 5, 0),
        (2, ticks(30) + 6, 0xBF0000),
    ]


@pytest.mark.parametrize("encoder", [lambda: TsscEncoder(0, 9, bind), lambda: CompactEncoder(0)])
@pytest.mark.parametrize(
    ("signals", "damage", "cause"),
    [
        (8, lambda payload: payload, "not in the cache"),
        (9, lambda payload: payload[:-2], "cut short"),
        (9, lambda payload: payload[:4] + b"\1" + payload[5:], "more values"),
        (9, lambda payload: payload[:4] + b"\3" + payload[5:], "fewer values"),
        (9, lambda payload: payload[:1] + b"\1" + payload[2:], "over the limit"),
        (9, lambda payload: b"\0" + payload[1:], "neither compact nor TSSC"),
    ],
)
def test_a_broken_packet_is_refused_whole(encoder, signals, damage, cause):
    (payload,) = encoder().encode(as_values([(0, ticks(0), 0, 1), (8, ticks(0), 0, 0x42701234)]))
    decoder = Decoder(signals, bind=bind)
    with pytest.raises(SttpError, match=cause):
        decoder.add(damage(payload))
    assert decoder.take().size == 0
