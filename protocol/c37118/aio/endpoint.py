"""One URL grammar for both ends of every transport.

    tcp://HOST:PORT/IDCODE                          commands and data on one connection
    tls://HOST:PORT/IDCODE?ca=F&cert=F&key=F        the same, encrypted
    udp://HOST:PORT/IDCODE                          commands and data as datagrams
    tcp+udp://HOST:PORT/IDCODE?data=[HOST]:PORT     commands over TCP, data to a UDP port or a multicast group
    udp-push://HOST:PORT/IDCODE                     no commands; HOST:PORT is where the data goes

A client and its server use the same URL. With no HOST, it is the loopback address.
"""

import ipaddress
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from c37118.errors import EndpointError

LOOPBACK = "127.0.0.1"
Network = ipaddress.IPv4Network | ipaddress.IPv6Network
_TCP_PORT, _UDP_PORT = 4712, 4713  # the standard's defaults
_MAX_IDCODE = 0xFFFF  # 0 and 65535 are reserved, yet some devices ship with them


class Scheme(StrEnum):
    TCP = "tcp"
    TLS = "tls"
    UDP = "udp"
    TCP_UDP = "tcp+udp"
    UDP_PUSH = "udp-push"


@dataclass(frozen=True)
class Endpoint:
    """A parsed URL. Make one with `source` or `listener`; `str` gives the URL back.

    Attributes:
        data: (tcp+udp) where data goes. An empty host means the client's own address.
        local_port: (udp source) the port to send from and receive on, for devices that send to a fixed one.
        interface: for multicast, the interface's IPv4 address or, for IPv6, its name.
        ttl: how many routers multicast may cross.
        config_interval: (udp-push listener) seconds between configuration frames.
        ca: (tls) the certificates to trust. On a listener, this makes client certificates compulsory.
        cert, key: (tls) this end's certificate, and its private key if that is in another file.
        allow: the only networks to take connections or datagrams from; empty for any.
    """

    scheme: Scheme
    host: str
    port: int
    idcode: int | None = None
    data: tuple[str, int] | None = None
    local_port: int = 0
    interface: str = ""
    ttl: int = 1
    config_interval: float = 60.0
    ca: str = ""
    cert: str = ""
    key: str = ""
    allow: tuple[Network, ...] = ()
    query: str = field(default="", compare=False, repr=False)

    @classmethod
    def source(cls, url: str) -> Self:
        """The stream that a client takes. Raises EndpointError."""
        endpoint = cls._parse(url)
        if endpoint.idcode is None and endpoint.scheme != Scheme.UDP_PUSH:
            raise EndpointError(
                f"{url} has no IDCODE; add the stream's, as in {endpoint.scheme}://{endpoint.address}/1"
            )
        if not endpoint.port:
            raise EndpointError(f"{url} has port 0; give the source's port")
        return endpoint

    @classmethod
    def listener(cls, url: str) -> Self:
        """The place where a server offers its stream. Port 0 takes any free one. Raises EndpointError."""
        endpoint = cls._parse(url)
        if endpoint.scheme == Scheme.UDP_PUSH and not endpoint.port:
            raise EndpointError(f"{url} has port 0; give the port that the data goes to")
        return endpoint

    @property
    def ordered(self) -> bool:
        """Whether data frames arrive once each and in order."""
        return self.scheme in (Scheme.TCP, Scheme.TLS)

    @property
    def address(self) -> str:
        return join_address(self.host, self.port)

    def __str__(self) -> str:
        path = "" if self.idcode is None else f"/{self.idcode}"
        return f"{self.scheme}://{self.address}{path}{'?' if self.query else ''}{self.query}"

    @classmethod
    def _parse(cls, url: str) -> Self:
        try:
            name, separator, _ = url.strip().partition("://")
            if not separator or name.lower() not in set(Scheme):
                raise ValueError(f"write SCHEME://HOST:PORT/IDCODE, where SCHEME is one of {', '.join(Scheme)}")
            scheme, parts = Scheme(name.lower()), urlsplit(url.strip(), allow_fragments=False)
            host, port = parse_address(parts.netloc, _UDP_PORT if scheme.startswith("udp") else _TCP_PORT)
            idcode = parse_idcode(parts.path)
            return cls(scheme, host or LOOPBACK, port, idcode, query=parts.query, **_options(scheme, parts.query))
        except ValueError as error:
            raise EndpointError(f"{url} is not a usable address: {error}") from error


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def networks(addresses: Iterable[str | Network]) -> tuple[Network, ...]:
    """Parse an allow-list of addresses and networks, such as 10.1.0.0/16. Raises EndpointError."""
    try:
        return tuple(ipaddress.ip_network(str(address).strip(), strict=False) for address in addresses)
    except ValueError as error:
        raise EndpointError(f"{error}; an allow-list holds addresses or networks, such as 10.1.0.0/16") from error


def is_allowed(host: str, allow: tuple[Network, ...]) -> bool:
    """Whether a numeric address is on an allow-list. An empty list allows all."""
    if not allow:
        return True
    address = ipaddress.ip_address(host.partition("%")[0])
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network for network in allow)


def _whole(what: str, text: str, limit: int) -> int:
    if not (text.isascii() and text.isdigit() and int(text) <= limit):
        raise ValueError(f"{what} must be a whole number up to {limit}, not '{text}'")
    return int(text)


def parse_idcode(path: str) -> int | None:
    """Like the other parsers of a URL's parts, it raises ValueError with the remedy."""
    return _whole("the IDCODE", path.strip("/"), _MAX_IDCODE) if path.strip("/") else None


def parse_address(text: str, default_port: int) -> tuple[str, int]:
    if text.startswith("["):
        host, _, rest = text[1:].partition("]")
        host, port = str(ipaddress.IPv6Address(host.replace("%25", "%"))), rest.removeprefix(":")
    elif text.count(":") > 1:
        raise ValueError("put an IPv6 address in brackets, as in [::1]:4712")
    else:
        host, _, port = text.partition(":")
        if not all(c.isalnum() or c in "-._" for c in host) or ".." in f".{host}":
            raise ValueError(f"'{host}' is not a host name or an IP address")
    return host, _whole("the port", port, 0xFFFF) if port else default_port


def _data_address(text: str) -> tuple[str, int]:
    host, port = parse_address(f":{text}" if text.isdigit() else text, _UDP_PORT)
    if not port:
        raise ValueError("the data port cannot be 0")
    return host, port


def _interval(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(f"config_interval must be a positive number of seconds, not '{text}'")
    return float(text)


_MULTICAST = (Scheme.TCP_UDP, Scheme.UDP_PUSH)
_OPTIONS: dict[str, tuple[tuple[Scheme, ...], Callable[[str], object]]] = {
    "allow": (tuple(Scheme), lambda text: networks(text.split(","))),
    "data": ((Scheme.TCP_UDP,), _data_address),
    "local_port": ((Scheme.UDP,), lambda text: _whole("local_port", text, 0xFFFF)),
    "interface": (_MULTICAST, str),
    "ttl": (_MULTICAST, lambda text: _whole("ttl", text, 255)),
    "config_interval": ((Scheme.UDP_PUSH,), _interval),
    "ca": ((Scheme.TLS,), str),
    "cert": ((Scheme.TLS,), str),
    "key": ((Scheme.TLS,), str),
}


def _options(scheme: Scheme, query: str) -> dict[str, Any]:
    known = {name: parse for name, (schemes, parse) in _OPTIONS.items() if scheme in schemes}
    options = parse_options(scheme, query, known)
    if scheme == Scheme.TCP_UDP:
        options.setdefault("data", ("", _UDP_PORT))
    return options


def parse_options(scheme: str, query: str, known: dict[str, Callable[[str], object]]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, _, value in (item.partition("=") for item in query.split("&") if item):
        if name not in known:
            raise ValueError(f"{scheme} has no option '{name}'; its options are {', '.join(known)}")
        if name in options or not value:
            raise ValueError(f"give the option '{name}' once, with a value")
        options[name] = known[name](unquote(value))
    if "key" in options and "cert" not in options:
        raise ValueError("a key needs its certificate; add cert=FILE")
    return options
