"""Metadata and the signal cache."""

import gzip
import struct
import uuid

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sttp.data.dataset import DataSet

from sttpwire import limits
from sttpwire.cache import decode_cache, encode_cache
from sttpwire.errors import SttpError
from sttpwire.jobs import finish
from sttpwire.metadata import Metadata, Signal, decode_metadata, encode_metadata
from tests.support.sttp import fleet, guid

FLEET = fleet("ELM", "OAK")


def read(xml, gzipped=False):
    return finish(decode_metadata(xml, gzipped))


@pytest.mark.parametrize("gzipped", [True, False])
def test_metadata_comes_back_as_it_was(gzipped):
    assert read(finish(encode_metadata(FLEET, gzipped)), gzipped) == FLEET


def test_utf16_metadata_is_read():
    xml = finish(encode_metadata(FLEET, False)).decode().replace('"1.0"', '"1.0" encoding="utf-16"', 1)
    assert read(xml.encode("utf-16")) == FLEET


@given(
    st.lists(st.sampled_from([*"a <>&'\"\0\r\né\uffff\ud800\U0001f600", "</PointTag>", "&amp;", "]]>"])).map("".join)
)
def test_any_name_stays_text(name):
    tag = f"[{name}]"
    xml = finish(encode_metadata(Metadata(signals=[Signal(SignalID=guid("a"), PointTag=tag)]), False))
    (signal,) = read(xml).signals
    assert len(signal.PointTag) == len(tag)
    assert signal.PointTag == tag or not tag.isprintable()


def test_gpas_library_reads_the_tables_with_their_types():
    tables, error = DataSet.from_xml(finish(encode_metadata(FLEET, False)))
    assert error is None
    assert [row["SignalID"] for row in tables["MeasurementDetail"]] == [uuid.UUID(s.SignalID) for s in FLEET.signals]
    assert [row["FramesPerSecond"] for row in tables["DeviceDetail"]] == [30, 30]


def test_cells_of_the_wrong_type_are_null_and_unknown_ones_are_skipped():
    cells = f"<SignalID>{{{guid('a').upper()}}}</SignalID><PhasorSourceIndex>x</PhasorSourceIndex><Other>1</Other>"
    xml = f"<D><MeasurementDetail>{cells}</MeasurementDetail><MeasurementDetail/><Nodes><ID>1</ID></Nodes></D>"
    assert read(xml.encode()) == Metadata([], [Signal(SignalID=guid("a"))], [])


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (b'<!DOCTYPE d [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><d>&b;</d>', "DOCTYPE"),
        (b"<d>&a;</d>", "undefined entity"),
        (b"<d><a>", "XML is broken"),
        (b'<?xml version="1.0" encoding="none"?><d/>', "XML is broken"),
        (b"<d>" * 20, "nested past"),
        (b"<d><r>" + b"<c/>" * 300, "200 columns"),
        (b"<d>" + b"<r/>" * 101, "100 rows"),
        (b"<d>" + b" " * (2 << 20), "a tag or a text"),
        (b"<d " + b"a" * (2 << 20), "a tag or a text"),
        (b"<d>" + (b"<r/>" + b" " * 100_000) * 50, "inflates past"),
    ],
    ids=range(10),
)
def test_metadata_past_a_limit_is_refused(xml, cause, monkeypatch):
    monkeypatch.setattr(limits, "METADATA_ROWS", 100)
    monkeypatch.setattr(limits, "INFLATED_BYTES", 3 << 20)
    with pytest.raises(SttpError, match=cause):
        read(gzip.compress(xml), gzipped=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_the_cache_byte_for_byte(encoding):
    signals = [FLEET.signals[4], Signal(SignalID=guid("b"))]
    source = "PPA".encode(encoding)
    body = bytes(16) + struct.pack(">I", 2)
    for index, (signal, number) in enumerate(zip(signals, (5, 2), strict=True)):
        body += struct.pack(">I16sI", index, uuid.UUID(signal.SignalID).bytes, len(source))
        body += source + struct.pack(">Q", number)
    cache = struct.pack(">I", len(body) + 8) + body + bytes(4)
    assert gzip.decompress(finish(encode_cache(signals, encoding, True))) == cache
    assert finish(decode_cache(cache, False)) == {0: signals[0].SignalID, 1: guid("b")}


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        (struct.pack(">I", 2**31), "signals are over the limit"),
        (struct.pack(">II16sIQ", 1, 2**31, bytes(16), 0, 0), "has the index"),
        (struct.pack(">II16sIQ", 1, 0, bytes(16), 99, 0), "cut short"),
        (struct.pack(">I", 1), "cut short"),
    ],
)
def test_a_cache_past_a_limit_is_refused(rest, cause):
    with pytest.raises(SttpError, match=cause):
        finish(decode_cache(bytes(20) + rest, False))
