"""What a publisher offers: its metadata, with the tables that filter expressions search."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from sttpwire.filters import Table, select
from sttpwire.jobs import Job
from sttpwire.metadata import TABLES, Metadata, Signal, encode_metadata
from sttpwire.values import Ints

_Cells = Callable[[], Sequence[str]]


class Catalog:
    """It never changes. The signal of a value that is published is its place in `metadata.signals`."""

    def __init__(self, metadata: Metadata) -> None:
        self.metadata = metadata
        self._encoded: dict[bool, bytes] = {}
        self._tables = [
            Table(name, len(rows), {column: _cells(rows, attrgetter(column)) for column in TABLES[name]._fields})
            for name, rows in metadata.tables.items()
        ]
        size = len(metadata.signals)
        self._signal_tables = [
            Table(name, size, _active_columns(metadata)) for name in ("ActiveMeasurements", "MeasurementDetail")
        ]

    def signals_of(self, expression: str) -> Job[Ints]:
        """Their places, in ascending order. Raises SttpError."""
        chosen = yield from select(expression, self._signal_tables)
        return np.unique(np.concatenate([np.zeros(0, np.int64), *chosen.values()]))

    def encoded(self, expression: str, gzipped: bool) -> Job[bytes]:
        """The metadata, with only the chosen rows of each table that the expression names. Raises SttpError."""
        if expression.strip():
            devices, signals, phasors = self._tables
            chosen = yield from select(expression, [signals, devices, phasors])
            tables = [
                [rows[k] for k in chosen[name].tolist()] if name in chosen else rows
                for name, rows in self.metadata.tables.items()
            ]
            return (yield from encode_metadata(Metadata(*tables), gzipped))
        if gzipped not in self._encoded:
            self._encoded[gzipped] = yield from encode_metadata(self.metadata, gzipped)
        return self._encoded[gzipped]


def _cells(rows: Sequence[Any], cell: Callable[[Any], str]) -> _Cells:
    return lambda: list(map(cell, rows))


def _active_columns(metadata: Metadata) -> dict[str, _Cells]:
    """Those of GPA's view ActiveMeasurements that have a meaning here, and those of a signal's own row."""
    signals = metadata.signals

    def of_device(column: str) -> _Cells:
        def cells() -> list[str]:
            texts = {device.Acronym: getattr(device, column) for device in metadata.devices}
            return [texts.get(signal.DeviceAcronym, "") for signal in signals]

        return cells

    def of_phasor(column: str) -> _Cells:
        def cells() -> list[str]:
            texts = {(p.DeviceAcronym, p.SourceIndex): getattr(p, column) for p in metadata.phasors}
            return [texts.get((signal.DeviceAcronym, signal.PhasorSourceIndex), "") for signal in signals]

        return cells

    own = {column: column for column in Signal._fields} | {"Device": "DeviceAcronym", "SignalType": "SignalAcronym"}
    devices = {name: name for name in ("FramesPerSecond", "Longitude", "Latitude")}
    devices |= {"Protocol": "ProtocolName", "Company": "CompanyAcronym"}
    phasors = {"PhasorID": "ID", "PhasorLabel": "Label", "PhasorType": "Type", "Phase": "Phase", "BaseKV": "BaseKV"}
    return {
        **{name: _cells(signals, attrgetter(column)) for name, column in own.items()},
        **{name: of_device(column) for name, column in devices.items()},
        **{name: of_phasor(column) for name, column in phasors.items()},
    }
