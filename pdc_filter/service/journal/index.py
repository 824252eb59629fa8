"""One output's records, indexed in a temporary database so that a journal of any size fits in memory."""

import json
import sqlite3
from collections.abc import Iterable

from pdc_filter.service.journal.records import Record, digest

_SCHEMA = """
    CREATE TABLE records (kind TEXT, key TEXT, source TEXT, record TEXT);
    CREATE INDEX by_key ON records (kind, key);
"""


class Index:
    """Each `take` gives a record once, since a leap second or a looped stream can repeat a key.

    Attributes:
        descriptions: what the output has been, in order, as reloads and restarts changed it. Each has `after`, the time
            of the last frame or record before it. A substitution has `description`, its place among these.
    """

    def __init__(self, records: Iterable[Record], output: str, sources: Iterable[str]) -> None:
        self._database = sqlite3.connect("")
        self._database.executescript(_SCHEMA)
        self.descriptions: list[Record] = []
        sources, newest_time = set(sources), ""
        for record in records:
            kind = record["kind"]
            if kind == "output" and record["output"] == output:
                self.descriptions.append(record | {"after": record.get("after") or newest_time})
            elif kind == "stray" and record["source"] in sources:
                self._add(kind, record["after"], record)
            elif kind == "substitution" and record["output"] == output:
                newest_time = record["time"]
                self._add(kind, record["sent"], record | {"description": len(self.descriptions) - 1})
            elif kind == "rounding":
                self._add(kind, str(record["soc"]), record | {"source": None})
            elif kind == "late" and record["output"] == output:
                self._add(kind, record["time"], record)
                if record["forwarded"]:
                    self._add("forwarded", digest(bytes.fromhex(record["frame"])), record)

    def close(self) -> None:
        self._database.close()

    def rounding_at(self, soc: int) -> list[Record]:
        """These stay, as each is about many frames."""
        rows = self._database.execute("SELECT record FROM records WHERE kind = 'rounding' AND key = ?", [str(soc)])
        return [json.loads(record) for (record,) in rows]

    def take_per_source(self, kind: str, key: str) -> list[Record]:
        """The earliest record of each source under this key."""
        query = "SELECT min(rowid), record FROM records WHERE kind = ? AND key = ? GROUP BY source"
        return self._take(query, kind, key)

    def take_first(self, kind: str, key: str, source: str) -> Record | None:
        query = "SELECT rowid, record FROM records WHERE kind = ? AND key = ? AND source = ? ORDER BY rowid LIMIT 1"
        return next(iter(self._take(query, kind, key, source)), None)

    def take_all(self, kind: str, key: str) -> list[Record]:
        return self._take("SELECT rowid, record FROM records WHERE kind = ? AND key = ? ORDER BY rowid", kind, key)

    def take_between(self, kind: str, after: str, before: str) -> list[Record]:
        query = "SELECT rowid, record FROM records WHERE kind = ? AND key > ? AND key < ? ORDER BY key, rowid"
        return self._take(query, kind, after, before)

    def _add(self, kind: str, key: str | None, record: Record) -> None:
        row = kind, key, record["source"], json.dumps(record)
        self._database.execute("INSERT INTO records VALUES (?, ?, ?, ?)", row)

    def _take(self, query: str, *arguments: str) -> list[Record]:
        rows = self._database.execute(query, arguments).fetchall()
        if rows:
            self._database.executemany("DELETE FROM records WHERE rowid = ?", [row[:1] for row in rows])
        return [json.loads(record) for _, record in rows]
