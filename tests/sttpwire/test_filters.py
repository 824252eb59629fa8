"""Filter expressions, and the settings that carry them."""

import math
import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sttpwire import limits
from sttpwire.catalog import Catalog
from sttpwire.errors import SttpError
from sttpwire.jobs import finish
from sttpwire.messages import counted
from sttpwire.metadata import decode_metadata
from sttpwire.subscription import Subscription
from tests.support.sttp import fleet, guid

FLEET = fleet("ELM", "OAK", "O'HARE")
CATALOG = Catalog(FLEET)
WHERE = "FILTER ActiveMeasurements WHERE "


def tags(expression):
    return " ".join(FLEET.signals[k].PointTag for k in finish(CATALOG.signals_of(expression)))


@pytest.mark.parametrize(
    ("expression", "chosen"),
    [
        ("", ""),
        (f"{guid('OAKFQ')}; {{{guid('ELMDF').upper()}}};'{guid('gone')}';", "ELM:DF OAK:FQ"),
        ("ppa:2;PPA:11 ; oak:sf;PPA:999", "ELM:FQ OAK:SF OAK:FQ"),
        ("filter activemeasurements where signaltype='freq' && Device != 'ELM'", "OAK:FQ O'HARE:FQ"),
        (WHERE + "[Device] = 'O''HARE' AND PhasorType = 'I'", "O'HARE:PM2 O'HARE:PA2"),
        (WHERE + f"SignalID IN ('{guid('ELMSF')}', {{{guid('OAKSF')}}})", "ELM:SF OAK:SF"),
        (WHERE + f"Convert(SignalID, 'System.String') LIKE '{guid('ELMFQ')[:13]}*'", "ELM:FQ"),
        (WHERE + "PointTag = 'a;b'; PPA:1; " + WHERE + "ID = 'PPA:2'", "ELM:SF ELM:FQ"),
        (WHERE + "PointTag LIKE 'ELM[%]' OR False", ""),
        ("FILTER TOP 2 ActiveMeasurements WHERE Internal AND Enabled <> 0", "ELM:SF ELM:FQ"),
        ("FILTER TOP 2 ActiveMeasurements WHERE True ORDER BY SignalType DESC, Device DESC", "OAK:PM1 O'HARE:PM1"),
        ("FILTER MeasurementDetail WHERE SignalAcronym = 'DFDT' AND DeviceAcronym = 'OAK'", "OAK:DF"),
    ],
)
def test_expressions(expression, chosen):
    assert tags(expression) == chosen


TEXTS = st.sampled_from(["'ELM'", "'oak'", "'VPHM'", "'FREQ'", "'ELM:FQ'", "'F'"])
COLUMNS = st.sampled_from(["Device", "SignalType", "PointTag"])
SIGNS = st.sampled_from(["=", "<>", "<", "<=", ">", ">="])
NOT = st.sampled_from(["", "NOT"])
TESTS = st.one_of(
    st.builds("{} {} {}".format, COLUMNS, SIGNS, TEXTS),
    st.builds("PhasorSourceIndex {} {}".format, SIGNS, st.sampled_from([1, 1.5, 2, 10])),
    st.builds("PhasorSourceIndex IS {} NULL".format, NOT),
    st.builds("PhasorSourceIndex {} IN (2, 3)".format, NOT),
    st.builds("{} {} IN ({})".format, COLUMNS, NOT, st.lists(TEXTS, min_size=1, max_size=3).map(", ".join)),
    st.builds("{} {} LIKE '{}'".format, COLUMNS, NOT, st.text("%%%PMa:1", max_size=5)),
)


def joined(inner):
    pairs = st.builds("{} {} {}".format, inner, st.sampled_from(["AND", "OR"]), inner)
    return pairs | st.builds("NOT {}".format, inner) | st.builds("({})".format, inner)


@given(st.lists(st.recursive(TESTS, joined, max_leaves=6), min_size=4, max_size=4))
def test_any_expression_chooses_what_sql_does(expressions):
    database = sqlite3.connect(":memory:")
    texts = "Device TEXT COLLATE NOCASE, SignalType TEXT COLLATE NOCASE, PointTag TEXT COLLATE NOCASE"
    database.execute(f"CREATE TABLE t ({texts}, PhasorSourceIndex INT)")
    rows = [(s.DeviceAcronym, s.SignalAcronym, s.PointTag, s.PhasorSourceIndex or None) for s in FLEET.signals]
    database.executemany("INSERT INTO t VALUES (?, ?, ?, ?)", rows)
    for where in expressions:
        chosen = database.execute(f"SELECT PointTag FROM t WHERE {where} ORDER BY rowid")
        assert tags(WHERE + where) == " ".join(tag for (tag,) in chosen)
    database.close()


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        (WHERE + "Colour = 'red'", "no column 'Colour'; it has"),
        ("FILTER Nodes WHERE True", "no table 'Nodes'"),
        (WHERE + "Device = ", "its end where a value should be"),
        (WHERE + "Device = 'ELM", "a quote is not closed"),
        (WHERE + "(Device = 'ELM'", r"where \) should be"),
        (WHERE + "Device = 'ELM' Device", "where AND, OR or the end"),
        (WHERE + "FramesPerSecond > 'many'", "column of numbers"),
        ("SELECT * FROM ActiveMeasurements", "does not start with FILTER"),
        (WHERE + "(" * 100_000, "nested past"),
        (WHERE + "NOT " * 100_000, "nested past"),
        (WHERE + "True OR " * 101, "100 comparisons"),
        (WHERE + "PointTag LIKE 'a%' OR " * 50, "1,000 values"),
        (WHERE + f"Device LIKE '{'%a' * 600}'", "pattern is longer"),
        (" " * 600_000, "500,000 characters"),
        (";" * 2000, "1,000 signals"),
    ],
    ids=range(15),
)
def test_a_mistake_or_a_limit_is_named(expression, cause, monkeypatch):
    for name, limit in {"TERMS": 100, "SCANS": 1000, "CHARACTERS": 500_000}.items():
        monkeypatch.setattr(limits, f"EXPRESSION_{name}", limit)
    monkeypatch.setattr(limits, "SIGNALS", 1000)
    with pytest.raises(SttpError, match=cause):
        tags(expression)


def test_metadata_can_be_filtered_table_by_table():
    asked = "FILTER DeviceDetail WHERE Acronym = 'OAK'; FILTER MeasurementDetail WHERE SignalAcronym = 'FREQ'"
    metadata = finish(decode_metadata(finish(CATALOG.encoded(asked, False)), False))
    assert (metadata.devices, metadata.signals) == (FLEET.devices[1:2], FLEET.signals[1::9])
    assert metadata.phasors == FLEET.phasors


def settings(text):
    return Subscription.decode(b"\2" + counted(text, "utf-16-le"), "utf-16-le")


def test_settings_as_gpa_writes_them():
    assert settings(
        "throttled=False;INCLUDETIME=False; requestNaNValueFilter=True;assemblyInfo={source=x; version=1};"
        "filterExpression={{a};{b}};dataChannel={localport=9500;interface=::0};processingInterval=66;"
        "startTimeConstraint=2023-11-14 22:13:20.5000000;stopTimeConstraint=11/14/2023 22:13:21"
    ) == Subscription("{a};{b}", False, True, 9500, (1_700_000_000.5, 1_700_000_001), 66)
    asked = Subscription("a;b", past_s=(1e9, math.inf))
    assert Subscription.decode(asked.encode("utf-8"), "utf-8") == asked
    start, stop = settings("startTimeConstraint=*-2m;stopTimeConstraint=*").past_s
    assert stop - start == pytest.approx(120, abs=30)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("throttled=true", "lower rate"),
        ("filterExpression={a", "braces do not pair"),
        ("a=" + "{" * 9 + "}" * 9, "nested past"),
        ("a=1;" * 300, "200 settings"),
        ("dataChannel={localport=70000}", "from 1 to 65535"),
        ("startTimeConstraint=soon", "not a time"),
    ],
    ids=range(6),
)
def test_settings_that_are_refused(text, cause):
    with pytest.raises(SttpError, match=cause):
        settings(text)
