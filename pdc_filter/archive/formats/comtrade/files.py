"""Where the parts of a record lie: in files that share a name, or in the sections of one .cff."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pdc_filter.archive.formats.comtrade.header import COUNTS
from pdc_filter.archive.formats.comtrade.samples import sample_size
from pdc_filter.errors import PdcFilterError

NOTES = ("inf", "hdr")  # free text that comes with a record, in the order that a .cff has it

_SECTION = re.compile(
    rb"(?i)---[ \t]{0,9}file type:[ \t]{0,9}(?P<kind>\w{1,9})(?:[ \t]{1,9}(?P<form>\w{1,9}))?"
    rb"(?:[ \t]{0,9}:[ \t]{0,9}(?P<size>\d{1,20}))?[ \t]{0,20}---[ \t]*(?:\r*\n|\r|\Z)"
)
_NUMBERED_PART = re.compile(r"d\d\d")
_HEAD_BYTES = 2048
_STRAY_HEAD_BYTES = 1 << 18  # five of the widest samples that are usual
_MAX_TEXT_BYTES = 32 << 20  # a configuration of 100,000 channels takes a fifth of this


class Span(NamedTuple):
    """`size` bytes of a file, from `offset` on."""

    path: Path
    offset: int
    size: int


@dataclass(frozen=True)
class Parts:
    """The samples are the spans of `data`, end to end. `notes` are by extension, as in `NOTES`."""

    config: bytes
    data: list[Span]
    files: list[Path]
    notes: dict[str, bytes] = field(default_factory=dict)


def decode_text(raw: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, and the encoding in which to write it back."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace"), "utf-8"
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        return raw.decode(encoding or "utf-8"), encoding or "utf-8"
    except UnicodeDecodeError:
        return raw.decode("latin-1"), "latin-1"  # which gives back the same bytes, whatever the code page was


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_config(path: Path) -> bool:
    """The line that counts the channels is the second, or the first if the station's is blank."""
    lines = [line.strip() for line in decode_text(_head(path))[0].splitlines() if line.strip()]
    return any(COUNTS.fullmatch(line) for line in lines[:2])


def _is_combined(path: Path) -> bool:
    return _SECTION.match(_head(path).removeprefix(codecs.BOM_UTF8).lstrip()) is not None


def _sibling(path: Path, extension: str) -> Path | None:
    """The file of the same name with this extension, in any letter case; first in that of `path`."""
    spellings = (_same_case(path, extension), extension, extension.upper(), extension.title())
    return next((found for found in (path.with_suffix(f".{e}") for e in spellings) if found.is_file()), None)


def _same_case(path: Path, extension: str) -> str:
    return extension.upper() if path.suffix.isupper() else extension


def _data_files(config: Path) -> list[Path]:
    """The .dat; or else .d00, .d01 and so on, into which a long record is cut."""
    if whole := _sibling(config, "dat"):
        return [whole]
    return [part for number in range(100) if (part := _sibling(config, f"d{number:02d}"))]


def config_of(path: Path) -> Path | None:
    """The configuration file, if `path` is another part of a record."""
    extension = path.suffix.lower()[1:]
    if extension not in ("dat", *NOTES) and not _NUMBERED_PART.fullmatch(extension):
        return None
    config = _sibling(path, "cfg")
    return config if config and _is_config(config) else None


def is_comtrade(path: Path) -> bool:
    """Whether this is a .cfg or a .cff by its content, or is one of a .cfg and .dat pair."""
    is_paired = path.suffix.lower() == ".cfg" and bool(_data_files(path)) and b"\0" not in _head(path)
    return is_paired or _is_combined(path) or _is_config(path) or config_of(path) is not None


def is_stray_data(path: Path) -> bool:
    """Whether this is named as a record's samples, and starts as they do: numbered in turn, and nothing but numbers."""
    if not re.fullmatch(r"\.d(?:at|\d\d)", path.suffix.lower()):
        return False
    with path.open("rb") as file:
        head = file.read(_STRAY_HEAD_BYTES)
    lines = [re.fullmatch(rb" *(\d+) *, *\d* *,[-+\d.,eENa ]*", line) for line in head.splitlines()[:3]]
    numbers = [int(line[1]) for line in lines if line]
    return (len(numbers) == 3 and numbers == [numbers[0] + step for step in range(3)]) or bool(sample_size(head, 0))


def companions(path: Path) -> tuple[Path, ...]:
    """A file and, if it is a record's configuration, the other files of that record."""
    if path.suffix.lower() != ".cfg":
        return (path,)
    return path, *_data_files(path), *filter(None, (_sibling(path, kind) for kind in NOTES))


def find_parts(path: Path) -> Parts:
    """Raises PdcFilterError if the samples are not all there."""
    if _is_combined(path):
        return _sections(path)
    config = config_of(path) or path
    if config == path and is_stray_data(path):
        raise PdcFilterError(
            f"it seems to be the samples of a COMTRADE record; put {path.stem}.{_same_case(path, 'cfg')} beside it "
            "or, if it is a plain table, give --time-column and --column"
        )
    data = _data_files(config)
    if not data:
        raise PdcFilterError(f"its samples are missing; put {config.stem}.{_same_case(config, 'dat')} beside it")
    _require_no_gap(data)
    notes = {kind: found for kind in NOTES if (found := _sibling(config, kind))}
    texts = {kind: _text_of(found) for kind, found in notes.items()}
    spans = [Span(part, 0, part.stat().st_size) for part in data]
    return Parts(_text_of(config), spans, [config, *data, *notes.values()], texts)


def _require_no_gap(parts: list[Path]) -> None:
    """Some writers count their parts from 1."""
    numbers = [int(part.suffix[2:]) for part in parts if part.suffix[2:].isdigit()]
    for expected, number in enumerate(numbers, start=min([*numbers, 1])):
        if number != expected:
            absent = parts[0].with_suffix(f"{parts[0].suffix[:2]}{expected:02d}")
            raise PdcFilterError(f"a part of its samples is missing; put {absent.name} beside it")


def _text_of(path: Path) -> bytes:
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise PdcFilterError(f"{path.name} is text, and may have {_MAX_TEXT_BYTES >> 20} MB at most; check the file")
    return path.read_bytes()


def _sections(path: Path) -> Parts:
    with path.open("rb") as file:
        head = file.read(_MAX_TEXT_BYTES)
    texts: dict[str, bytes] = {}
    kind = ""
    start = 0
    for heading in _SECTION.finditer(head):
        texts[kind] = head[start : heading.start()]
        kind = heading["kind"].decode().lower()
        start = heading.end()
        if kind == "dat":
            size = path.stat().st_size - start
            if (heading["form"] or b"").upper() != b"ASCII":
                size = min(int(heading["size"] or 0) or size, size)
            notes = {note: texts[note] for note in NOTES if texts.get(note, b"").strip()}
            return Parts(texts.get("cfg", b""), [Span(path, start, size)], [path], notes)
    raise PdcFilterError(f"it has no DAT section in its first {_MAX_TEXT_BYTES >> 20} MB; export it again")


def output_files(path: Path, notes: tuple[str, ...] = ()) -> dict[str, Path]:
    """The files that an output consists of, by extension in lower case. The configuration is first."""
    if path.suffix.lower() == ".cff":
        return {"cff": path}
    return {kind: path.with_suffix(f".{_same_case(path, kind)}") for kind in ("cfg", "dat", *notes)}
