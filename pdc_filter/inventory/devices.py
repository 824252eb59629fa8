"""The devices that a list names. Its columns are known by their headings, in any order and among any others."""

import ipaddress
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from c37118 import C37118Error
from c37118.aio import Endpoint
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.inventory.grids import Grid, Row, grids
from pdc_filter.service.settings.values import parse_name

# Each column's headings, without case, blanks or punctuation. Where a list has several, the earliest here is used.
_HEADINGS = {
    "name": "name pmuname sourcename devicename stationname acronym station stn substationname substation sitename "
    "site pmu device source label",
    "host": "host ip ipaddress ipaddr hostip hostaddress pmuip deviceip hostnameorip hostorip iphost ipv4 ipv4address "
    "hostname url hostport ipport endpoint server address",
    "port": "port tcpport portnumber portno commandport remoteport udpport dataport",
    "idcode": "idcode streamidcode pmuidcode c37118idcode deviceidcode accessid streamid c37118id pmuid deviceid id",
    "protocol": "transport transportprotocol scheme protocol",
}
_TRANSPORTS = ("tcp", "tls", "udp", "tcp+udp", "udp-push")
_MOST_TITLE_ROWS = 50  # above the headings
_MOST_NAMED = 10  # bad rows in one message
_WHOLE = re.compile(r"(\d{1,2})[,. ']?(\d{3})(?:[.,]0{1,2})?|(\d{1,9})(?:[.,]0+)?", re.ASCII)


@dataclass(frozen=True)
class Device:
    row: int
    name: str
    endpoint: Endpoint


@dataclass(frozen=True)
class Inventory:
    """`warnings` are lines for the user."""

    devices: list[Device]
    warnings: list[str]


def read_inventory(path: Path, sheet: str | None = None) -> Inventory:
    """Raises OSError, or PdcFilterError that names the bad rows."""
    try:
        grid, headings = _find_headings(grids(path, sheet))
        return _read_rows(grid.rows, headings)
    except PdcFilterError as error:
        raise PdcFilterError(f"{path.name}: {error}") from None


def _columns(cells: list[str]) -> dict[str, int]:
    """Where a row of headings has each column that it has."""
    words = [re.sub(r"\(.*?\)|[\W_]", "", cell[:200]).casefold() for cell in cells]
    found = {}
    for column, headings in _HEADINGS.items():
        for heading in headings.split():
            if places := [at for at, word in enumerate(words) if word in (heading, heading + "s")]:
                found[column] = places[0]
                break
    return found


def _find_headings(candidates: list[Grid]) -> tuple[Grid, Row]:
    """The one reading that has a row of headings. That grid is left at the row below them."""
    found = []
    lacking = "no row of headings"
    for grid in candidates:
        for row in islice(grid.rows, _MOST_TITLE_ROWS):
            columns = _columns(row.cells)
            if "host" in columns and ("idcode" in columns or row.cells[columns["host"]].casefold() == "url"):
                found.append((grid, row))
                break
            if len(columns) > 1 and len(row.cells) > 1 and lacking.startswith("no row"):
                lacking = f"no column of {'IDCODEs' if 'host' in columns else 'hosts'} in row {row.number}"
        if found and grid.sheet is None:
            break  # the separators come likeliest first
    if not found:
        raise PdcFilterError(f"it has {lacking}; head the columns name, host, port and idcode")
    if len(found) > 1:
        titles = ", ".join(quoted(grid.sheet or "") for grid, _ in found[:8])
        raise PdcFilterError(f"several sheets list PMUs; choose one of {titles} with --sheet")
    return found[0]


def _read_rows(rows: Iterable[Row], headings: Row) -> Inventory:
    columns = _columns(headings.cells)
    devices: list[Device] = []
    warnings: list[str] = []
    faults: dict[int, str] = {}
    for row in rows:
        if row.cells == headings.cells:
            continue
        if re.match(r"#(?!\d+$)", row.cells[0]):
            warnings.append(f"row {row.number} starts with #, and is left out")
            continue
        cells = {column: row.cells[at] if at < len(row.cells) else "" for column, at in columns.items()}
        try:
            devices.append(_device(row.number, cells))
        except (ValueError, C37118Error) as error:
            faults[row.number] = str(error)
    faults.update(_repeats(devices))
    if faults:
        named = [f"row {number}: {faults[number]}" for number in sorted(faults)[:_MOST_NAMED]]
        more = f"; and {len(faults) - len(named):,} more rows" if len(faults) > len(named) else ""
        raise PdcFilterError(f"{'; '.join(named)}{more}; mend {'them' if len(faults) > 1 else 'it'} and try again")
    if not devices:
        raise PdcFilterError(f"it has no PMU below the headings in row {headings.number}; add a row for each")
    return Inventory(devices, warnings)


def _device(number: int, cells: dict[str, str]) -> Device:
    """The host's cell may hold more of the address, up to a whole URL, which must agree with the other cells."""
    parts = re.fullmatch(
        r"(?:([\w+-]+)://)?(\[.*\]|[^/]*:[^/]*:[^/]*|[^:/]*)(?::([^/]*))?(?:/([^?]*))?(\?.*)?", cells["host"]
    )
    if not parts or not parts[2]:
        raise ValueError("there is no host")
    scheme = (parts[1] or _transport(cells.get("protocol", ""))).lower()
    port = _whole("port", parts[3], cells.get("port"))
    idcode = _whole("IDCODE", parts[4], cells.get("idcode", ""))
    address = _host(parts[2]) if port is None else f"{_host(parts[2])}:{port}"
    endpoint = Endpoint.source(f"{scheme}://{address}/{idcode}{parts[5] or ''}")
    name = cells.get("name") or f"{endpoint.address}/{idcode}"
    if "\N{REPLACEMENT CHARACTER}" in name:
        raise ValueError("the name is in an unknown code page, so save the list as UTF-8")
    return Device(number, parse_name(name), endpoint)


def _transport(text: str) -> str:
    """A column of protocols may name the standard, as in "IEEE C37.118.2", or the transport, as in "TCP/IP"."""
    word = re.sub(r"(?i)(?:ieee)?[ _]*c?37[._]?118\S*|/ip$|[\s()]", "", text).lower().replace("/", "+")
    if word and word not in _TRANSPORTS:
        raise ValueError(f"the protocol {quoted(text)} is none of {', '.join(_TRANSPORTS)}")
    return word or "tcp"


def _host(text: str) -> str:
    """As a URL has it."""
    try:
        if ":" in text:
            return f"[{ipaddress.IPv6Address(text.strip('[]'))}]"
        if re.fullmatch(r"[\d.,]+(?:[eE]\+?\d+)?", text):
            # People pad with zeros to sort a list, and the system would read 010 as octal.
            return str(ipaddress.IPv4Address(re.sub(r"\b0+(?=\d)", "", text)))
    except ValueError:
        raise ValueError(f"the host {quoted(text)} is not an IP address") from None
    if not re.fullmatch(r"[\w-]{1,63}(?:\.[\w-]{1,63})*\.?", text) or text.upper() in ("TBD", "NA", "NONE", "-"):
        raise ValueError(f"the host {quoted(text)} is neither a name nor an IP address")
    return text


def _whole(what: str, *cells: str | None) -> int | None:
    """The number that the filled cells agree on, as a spreadsheet may spell it. None if it has no cell at all."""
    numbers = set()
    for text in filter(None, cells):
        if spelt := _WHOLE.fullmatch(text):
            number = int("".join(spelt.groups("")))
        else:
            number = int(text, 16) if re.fullmatch(r"0[xX][0-9A-Fa-f]{1,4}", text) else -1
        lowest = int(what == "port")
        if not lowest <= number <= 0xFFFF:
            raise ValueError(f"the {what} {quoted(text)} is not a whole number from {lowest} to 65535")
        numbers.add(number)
    if len(numbers) > 1:
        raise ValueError(f"it gives the {what} as both {min(numbers)} and {max(numbers)}")
    if not numbers and any(text is not None for text in cells):
        raise ValueError(f"there is no {what}")
    return min(numbers, default=None)


def _repeats(devices: list[Device]) -> Iterator[tuple[int, str]]:
    first_rows: dict[str | Endpoint, int] = {}
    for device in devices:
        if (row := first_rows.setdefault(device.endpoint, device.row)) != device.row:
            yield device.row, f"row {row} has the same host, port and IDCODE"
        elif (row := first_rows.setdefault(device.name, device.row)) != device.row:
            yield device.row, f"row {row} is also called {quoted(device.name)}"
