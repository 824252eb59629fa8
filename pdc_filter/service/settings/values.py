"""The kinds of value that settings hold. Each parser raises ValueError with the remedy."""

import ipaddress
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationInfo

from c37118.aio import Endpoint
from c37118.aio.endpoint import LOOPBACK, Network, networks
from pdc_filter.conditioning.stat_policy import spelt_code
from pdc_filter.service.transports import listener_endpoint, source_endpoint

_MAX_NAME = 200
_MAX_PATTERN = 300  # a name in a CFG-3 has up to 255 bytes
_Item = TypeVar("_Item")


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def _from_text(parse: Callable[[str], object]) -> PlainValidator:
    def validate(value: object) -> object:
        if not isinstance(value, str):
            raise ValueError(f'write text in "quotes", not {value!r}')
        return parse(value.strip())

    return PlainValidator(validate)


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _listed(value: object) -> object:
    """One item may stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def _folded(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def parse_name(text: str) -> str:
    if not (text and text.isprintable() and len(text) <= _MAX_NAME):
        raise ValueError(f"give a name of 1 to {_MAX_NAME} printable characters")
    return text


def _pattern(text: str) -> str:
    if not (text and text.isprintable() and len(text) <= _MAX_PATTERN):
        raise ValueError('name channels as in "VA", "V*", "currents" or "7:IA"')
    return text


def _stat_code(value: object) -> int:
    bits = spelt_code(str(value))
    if bits not in ("00", "01", "10", "11"):
        raise ValueError(f'write STAT bits 15-14 as "00", "01", "10" or "11", not {value!r}')
    return int(bits, 2)


def _http_address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("http://").rstrip("/").rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) <= 0xFFFF) or (":" in host and host[0] != "["):
        raise ValueError(f"write HOST:PORT, as in 127.0.0.1:8080 or [::1]:8080, not {text!r}")
    return host.strip("[]") or LOOPBACK, int(port)


def _path(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or not str(value).isprintable():
        raise ValueError(f"give a path in 'single quotes', not {value!r}")
    return resolve_path(str(value), info)


def resolve_path(text: str, info: ValidationInfo) -> Path:
    """A relative path starts at the settings file. Either kind of slash parts it, on any system."""
    base: Path = (info.context or {}).get("folder", Path())
    return base / text.strip().replace("\\", "/")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


FOLDED = BeforeValidator(_folded)
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Idcode = Annotated[Whole, Field(ge=0, le=0xFFFF)]
Several = Annotated[tuple[_Item, ...], BeforeValidator(_listed)]
Name = Annotated[str, _from_text(parse_name)]
ChannelPattern = Annotated[str, _from_text(_pattern)]
StatCode = Annotated[int, PlainValidator(_stat_code)]
FilePath = Annotated[Path, PlainValidator(_path)]
HttpAddress = Annotated[tuple[str, int], _from_text(_http_address)]
Allowed = Annotated[Network, _from_text(lambda text: networks([text])[0])]
SourceUrl = Annotated[Endpoint, _from_text(source_endpoint)]
ListenUrl = Annotated[Endpoint, _from_text(listener_endpoint)]
