"""Metadata: devices, their phasors and their signals. On the wire it is a .NET DataSet in XML.

- An inline schema declares the columns, and each row omits those that are null. openPDC aborts its import if a column
  that it needs is not declared, so all are, always.
- No row has an UpdatedOn of its own unless it came with one. openPDC skips a row whose date has not advanced.
- A cell is kept as its text, so what was read is written as it came. An empty text is null.
- XML with a DOCTYPE is refused, and with it every entity.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple
from xml.parsers import expat

from sttpwire import limits
from sttpwire.errors import SttpError
from sttpwire.jobs import Job, in_steps
from sttpwire.messages import joined, pieces_of


class Device(NamedTuple):
    """The fields of these three are named as their columns are."""

    UniqueID: str = ""
    OriginalSource: str = ""
    IsConcentrator: str = "false"
    Acronym: str = ""
    Name: str = ""
    AccessID: str = ""
    ParentAcronym: str = ""
    ProtocolName: str = ""
    FramesPerSecond: str = ""
    CompanyAcronym: str = ""
    VendorAcronym: str = ""
    VendorDeviceName: str = ""
    Longitude: str = ""
    Latitude: str = ""
    Enabled: str = "true"
    UpdatedOn: str = ""


class Signal(NamedTuple):
    """`SignalID` is a GUID in lower case, with hyphens. `ID` is a key, such as PPA:12."""

    DeviceAcronym: str = ""
    ID: str = ""
    SignalID: str = ""
    PointTag: str = ""
    SignalReference: str = ""
    SignalAcronym: str = ""
    PhasorSourceIndex: str = ""
    Description: str = ""
    Internal: str = "true"
    Enabled: str = "true"
    UpdatedOn: str = ""


class Phasor(NamedTuple):
    ID: str = ""
    DeviceAcronym: str = ""
    Label: str = ""
    Type: str = ""
    Phase: str = ""
    DestinationPhasorID: str = ""
    SourceIndex: str = ""
    BaseKV: str = ""
    UpdatedOn: str = ""


@dataclass(frozen=True)
class Metadata:
    devices: Sequence[Device] = ()
    signals: Sequence[Signal] = ()
    phasors: Sequence[Phasor] = ()

    @property
    def tables(self) -> dict[str, Sequence[Any]]:
        return dict(zip(TABLES, (self.devices, self.signals, self.phasors), strict=True))


TABLES: dict[str, Any] = {"DeviceDetail": Device, "MeasurementDetail": Signal, "PhasorDetail": Phasor}

_WHOLE = "AccessID", "FramesPerSecond", "PhasorSourceIndex", "SourceIndex", "BaseKV", "DestinationPhasorID"
_TYPES = {
    **dict.fromkeys(("UniqueID", "SignalID"), "guid"),
    **dict.fromkeys(("IsConcentrator", "Enabled", "Internal"), "boolean"),
    **dict.fromkeys((*_WHOLE, "PhasorDetail.ID", "VersionNumber"), "int"),
    **dict.fromkeys(("Longitude", "Latitude"), "decimal"),
    "UpdatedOn": "dateTime",
}
# One cell that is not of its column's type would abort a consumer's whole import, so such a cell is read as null.
_FORMS = {
    "int": re.compile(r"-?[0-9]{1,9}"),
    "decimal": re.compile(r"-?[0-9]{1,12}(\.[0-9]{1,16})?"),
    "dateTime": re.compile(r"[0-9]{4}-[0-9-]{5}T[0-9:]{8}(\.[0-9]{1,9})?(Z|[+-][0-9:]{5})?"),
}
_GUID = re.compile(r"[{(]?([0-9a-f]{8})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{4})-?([0-9a-f]{12})[})]?")
_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_NEEDS_CARE = re.compile("[^\x20-\x25\x27-\x3b=\x3f-\x7e]")
_SCHEMA_VERSION = 16  # of GPA's database, whose columns these are
_ROWS_IN_A_STEP = 128
_ROW_DEPTH, _CELL_DEPTH = 2, 3


def guid_in(text: str) -> str:
    """In its usual form, or empty if this is no GUID."""
    match = _GUID.fullmatch(text.lower())
    return "-".join(match.groups()) if match else ""


def _type_of(table: str, column: str) -> str:
    return _TYPES.get(f"{table}.{column}") or _TYPES.get(column, "string")


def encode_metadata(metadata: Metadata, gzipped: bool) -> Job[bytes]:
    """In UTF-8, which GPA reads whatever the encoding of other text."""
    return joined((text.encode() for text in _document(metadata)), gzipped)


def _document(metadata: Metadata) -> Iterator[str]:
    columns = {table: row._fields for table, row in TABLES.items()} | {"SchemaVersion": ("VersionNumber",)}
    yield (
        '<?xml version="1.0" standalone="yes"?><DataSet><xs:schema id="DataSet" xmlns="" '
        'xmlns:xs="http://www.w3.org/2001/XMLSchema" xmlns:msdata="urn:schemas-microsoft-com:xml-msdata">'
        '<xs:element name="DataSet" msdata:IsDataSet="true"><xs:complexType>'
        '<xs:choice minOccurs="0" maxOccurs="unbounded">'
        f"{''.join(map(_declaration, columns, columns.values()))}"
        "</xs:choice></xs:complexType></xs:element></xs:schema>\n"
    )
    for table, rows in metadata.tables.items():
        for step in in_steps(rows, _ROWS_IN_A_STEP):
            yield "".join([_row(table, row) for row in step])
    yield f"<SchemaVersion><VersionNumber>{_SCHEMA_VERSION}</VersionNumber></SchemaVersion></DataSet>"


def _declaration(table: str, columns: Sequence[str]) -> str:
    cells = []
    for column in columns:
        kind = _type_of(table, column)
        typed = 'msdata:DataType="System.Guid" type="xs:string"' if kind == "guid" else f'type="xs:{kind}"'
        cells.append(f'<xs:element name="{column}" {typed} minOccurs="0"/>')
    sequence = f"<xs:sequence>{''.join(cells)}</xs:sequence>"
    return f'<xs:element name="{table}"><xs:complexType>{sequence}</xs:complexType></xs:element>'


def _row(table: str, row: Any) -> str:
    texts = [escape(_NOT_XML.sub(" ", text), quote=False) for text in row] if _NEEDS_CARE.search("".join(row)) else row
    cells = [f"<{column}>{text}</{column}>" for column, text in zip(row._fields, texts, strict=True) if text]
    return f"<{table}>{''.join(cells)}</{table}>\n"


def decode_metadata(payload: bytes, gzipped: bool) -> Job[Metadata]:
    """Other tables and columns are skipped, as is a signal with no GUID. Raises SttpError."""
    reader = _Reader()
    try:
        for piece in pieces_of(payload, gzipped, limits.INFLATED_BYTES):
            reader.feed(piece)
            yield
        reader.feed(b"", is_last=True)
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two for an encoding that it lacks
        raise SttpError(f"the metadata cannot be used: its XML is broken ({str(error)[:80]})") from None
    except SttpError as error:
        raise SttpError(f"the metadata cannot be used: {error}") from None
    return Metadata(*reader.rows.values())


class _Reader:
    def __init__(self) -> None:
        self.rows: dict[str, list[Any]] = {table: [] for table in TABLES}
        self._types = {table: {c: _type_of(table, c) for c in row._fields} for table, row in TABLES.items()}
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.StartDoctypeDeclHandler = _refuse_doctype
        self._text: list[str] = []
        parser.CharacterDataHandler = self._text.append
        self._cells: dict[str, str] = {}
        self._depth = self._row_count = self._elements_in_row = 0
        self._bytes_since_tag = 0

    def feed(self, piece: bytes, is_last: bool = False) -> None:
        self._bytes_since_tag += len(piece)
        self._parser.Parse(piece, is_last)
        if self._bytes_since_tag > limits.METADATA_TEXT:
            raise SttpError(f"a tag or a text is over the limit of {limits.METADATA_TEXT:,} bytes")

    def _start(self, name: str, attributes: object) -> None:
        self._depth += 1
        self._bytes_since_tag = 0
        self._text.clear()
        if self._depth > limits.METADATA_DEPTH:
            raise SttpError(f"its XML is nested past the limit of {limits.METADATA_DEPTH}")
        if self._depth == _CELL_DEPTH:
            self._elements_in_row += 1
            if self._elements_in_row > limits.METADATA_COLUMNS:
                raise SttpError(f"a row has more than the limit of {limits.METADATA_COLUMNS} columns")
        else:  # the schema's elements count too, so that nothing is unlimited
            self._row_count += 1
            if self._row_count > limits.METADATA_ROWS:
                raise SttpError(f"it has more than the limit of {limits.METADATA_ROWS:,} rows")

    def _end(self, name: str) -> None:
        if self._depth == _CELL_DEPTH:
            self._cells[name] = "".join(self._text).strip()
        elif self._depth == _ROW_DEPTH:
            if name in TABLES:
                row = TABLES[name](**_typed(self._cells, self._types[name]))
                if not isinstance(row, Signal) or row.SignalID:
                    self.rows[name].append(row)
            self._cells.clear()
            self._elements_in_row = 0
        self._depth -= 1


def _typed(cells: Mapping[str, str], types: Mapping[str, str]) -> dict[str, str]:
    """The cells of known columns that are of their type."""
    kept = {}
    for column, text in cells.items():
        kind = types.get(column)
        if kind == "guid":
            kept[column] = guid_in(text)
        elif kind == "boolean":
            kept[column] = "true" if text.lower() in ("true", "1", "-1") else "false"
        elif kind == "string" or (kind and _FORMS[kind].fullmatch(text)):
            kept[column] = text
    return kept


def _refuse_doctype(*_: object) -> None:
    raise SttpError("its XML has a DOCTYPE, which may declare entities")
