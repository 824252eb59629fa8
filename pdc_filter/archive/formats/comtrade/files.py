"""Where the parts of a record lie: in files that share a name, or in the sections of one .cff."""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path

from pdc_filter.archive.formats.comtrade.header import COUNTS
from pdc_filter.errors import PdcFilterError

NOTES = ("inf", "hdr")  # free text that comes with a record, in the order that a .cff has it

_SECTION = re.compile(rb"(?i)(?:\xef\xbb\xbf)?\s*---\s*file type:\s*(\w+)(?:\s+(\w+))?(?:\s*:\s*(\d+))?\s*---\s*")
_HEAD_BYTES = 2048
_MAX_TEXT_BYTES = 64 << 20  # a configuration of 100,000 channels takes a tenth of this


@dataclass(frozen=True)
class Parts:
    """The samples are `size` bytes of `data`, from `offset` on. `notes` are by extension, as in `NOTES`."""

    config: bytes
    data: Path
    offset: int
    size: int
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
    lines = decode_text(_head(path))[0].strip().splitlines()
    return len(lines) > 1 and COUNTS.fullmatch(lines[1]) is not None


def _is_combined(path: Path) -> bool:
    return _SECTION.match(_head(path)) is not None


def _sibling(path: Path, extension: str) -> Path | None:
    """The file of the same name with this extension, in any letter case; first in that of `path`."""
    spellings = (_same_case(path, extension), extension, extension.upper(), extension.title())
    return next((found for found in (path.with_suffix(f".{e}") for e in spellings) if found.is_file()), None)


def _same_case(path: Path, extension: str) -> str:
    return extension.upper() if path.suffix.isupper() else extension


def config_of(path: Path) -> Path | None:
    """The configuration file, if `path` is another part of a record."""
    config = _sibling(path, "cfg") if path.suffix.lower()[1:] in ("dat", *NOTES) else None
    return config if config and _is_config(config) else None


def is_comtrade(path: Path) -> bool:
    """Whether this is a .cfg or a .cff by its content, or is one of a .cfg and .dat pair."""
    is_paired = path.suffix.lower() == ".cfg" and _sibling(path, "dat") is not None and b"\0" not in _head(path)
    return is_paired or _is_combined(path) or _is_config(path) or config_of(path) is not None


def companions(path: Path) -> tuple[Path, ...]:
    """A file and, if it is a record's configuration, the other files of that record."""
    others = (_sibling(path, kind) for kind in ("dat", *NOTES)) if path.suffix.lower() == ".cfg" else ()
    return path, *filter(None, others)


def find_parts(path: Path) -> Parts:
    """Raises PdcFilterError if the samples are not there."""
    if _is_combined(path):
        return _sections(path)
    config = config_of(path) or path
    data = _sibling(config, "dat")
    if data is None:
        raise PdcFilterError(f"its samples are missing; put {config.stem}.{_same_case(config, 'dat')} beside it")
    if config.stat().st_size > _MAX_TEXT_BYTES:
        raise PdcFilterError(f"a configuration may have {_MAX_TEXT_BYTES >> 20} MB at most; check the file")
    notes = {kind: found for kind in NOTES if (found := _sibling(config, kind))}
    texts = {kind: found.read_bytes() for kind, found in notes.items()}
    return Parts(config.read_bytes(), data, 0, data.stat().st_size, [config, data, *notes.values()], texts)


def _sections(path: Path) -> Parts:
    texts: dict[str, bytearray] = {}
    text = bytearray()
    with path.open("rb") as file:
        while file.tell() < _MAX_TEXT_BYTES and (line := file.readline(_MAX_TEXT_BYTES)):
            found = _SECTION.fullmatch(line)
            if found is None:
                text += line
            elif found[1].lower() != b"dat":
                text = texts.setdefault(found[1].decode().lower(), bytearray())
            else:
                left = path.stat().st_size - file.tell()
                is_counted = found[3] and int(found[3]) and (found[2] or b"").upper() != b"ASCII"
                size = min(int(found[3]), left) if is_counted else left
                notes = {kind: bytes(texts[kind]) for kind in NOTES if texts.get(kind, b"").strip()}
                return Parts(bytes(texts.get("cfg", b"")), path, file.tell(), size, [path], notes)
    raise PdcFilterError("it has no DAT section, so no samples; export it again")


def output_files(path: Path, notes: tuple[str, ...] = ()) -> dict[str, Path]:
    """The files that an output consists of, by extension in lower case. The configuration is first."""
    if path.suffix.lower() == ".cff":
        return {"cff": path}
    return {kind: path.with_suffix(f".{_same_case(path, kind)}") for kind in ("cfg", "dat", *notes)}
