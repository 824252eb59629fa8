"""What has been finished in an output folder, so that a rerun can skip it. One JSON object a line."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pdc_filter.archive.staging import staged

NAME = ".pdc-filter-finished.jsonl"
FORMAT = 1


def digest(files: Iterable[Path]) -> str:
    """Of the content, since copying and restoring change a file's date and editing need not."""
    whole = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()


def key_of(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()


class Ledger:
    """It only ever saves work: a line that is torn, or of another format, counts as not there."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / NAME
        self._records: dict[str, dict[str, Any]] = {}
        if self._path.is_file():
            records = (_parse(line) for line in self._path.read_bytes().splitlines())
            self._records = {record["name"]: record for record in records if record}
            with staged(self._path) as part:
                part.write_text("".join(f"{json.dumps(record)}\n" for record in self._records.values()))

    def recall(self, name: str, key: str) -> Any:
        """What was noted under this name with this key, or None."""
        record = self._records.get(name, {})
        return record.get("value") if record.get("key") == key else None

    def note(self, name: str, key: str, value: object) -> None:
        self._records[name] = {"format": FORMAT, "name": name, "key": key, "value": value}
        with self._path.open("a") as file:
            file.write(f"{json.dumps(self._records[name])}\n")

    def note_finished(self, name: str, key: str, files: Iterable[Path]) -> None:
        names = (path.relative_to(self._folder).as_posix() for path in files)
        self.note(f"output {name}", key, {file: self._state(file) for file in names})

    def is_finished(self, name: str, key: str) -> bool:
        """Whether it was made with this key, and its files have not been touched since."""
        files = self.recall(f"output {name}", key)
        return isinstance(files, dict) and bool(files) and all(self._state(f) == state for f, state in files.items())

    def _state(self, name: str) -> list[int]:
        path = self._folder / name
        return [path.stat().st_size, path.stat().st_mtime_ns] if path.is_file() else []


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    is_ours = isinstance(record, dict) and record.get("format") == FORMAT and isinstance(record.get("name"), str)
    return record if is_ours else None
