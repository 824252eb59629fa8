"""STTP's URLs.

    sttp://HOST:PORT[/IDCODE]      over TCP
    sttps://HOST:PORT[/IDCODE]     over TLS, with ca, cert and key as for tls://

With `reverse=true` the publisher dials, and HOST:PORT is where the subscriber listens. STTP has no IDCODE: that is for
a stream that goes on as C37.118.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self
from urllib.parse import quote, urlsplit

from c37118.aio.endpoint import LOOPBACK, Endpoint, Scheme, networks, parse_address, parse_idcode, parse_options
from c37118.errors import EndpointError

SCHEMES = {"sttp": Scheme.TCP, "sttps": Scheme.TLS}
_PORTS = {Scheme.TCP: 7165, Scheme.TLS: 7167}  # GPA's
_FASTEST_RATE = 0x7FFF


def is_sttp(url: str) -> bool:
    return url.strip().partition("://")[0].lower() in SCHEMES


@dataclass(frozen=True)
class SttpEndpoint(Endpoint):
    """`scheme` is what carries it, TCP or TLS.

    Attributes:
        filter: (source) the expression to subscribe with.
        tssc: (source) whether to ask for compression.
        rate: (source) frames per second of the devices to take, where they differ or the metadata is wrong.
    """

    reverse: bool = False
    filter: str = ""
    tssc: bool = True
    rate: int = 0

    @classmethod
    def source(cls, url: str) -> Self:
        endpoint = cls._read(url, _SOURCE_OPTIONS)
        if not endpoint.port:
            raise EndpointError(f"{url} has port 0; give the port")
        return endpoint

    @classmethod
    def listener(cls, url: str) -> Self:
        endpoint = cls._read(url, {})
        if endpoint.reverse and not endpoint.port:
            raise EndpointError(f"{url} has port 0; give the port at which the subscriber listens")
        return endpoint

    def __str__(self) -> str:
        return ("sttps" if self.scheme == Scheme.TLS else "sttp") + super().__str__().removeprefix(self.scheme)

    @classmethod
    def _read(cls, url: str, own_options: dict[str, Callable[[str], object]]) -> Self:
        try:
            if not is_sttp(url):
                raise ValueError("write sttp://HOST:PORT or sttps://HOST:PORT")
            parts = urlsplit(url.strip(), allow_fragments=False)
            scheme = SCHEMES[parts.scheme]
            host, port = parse_address(parts.netloc, _PORTS[scheme])
            known = _OPTIONS | own_options | dict.fromkeys(("ca", "cert", "key") * (scheme == Scheme.TLS), str)
            options = parse_options(parts.scheme, parts.query, known)
            query = quote(parts.query, safe="%&=,;:/\\'()<>*!+[]{}")  # so that it is one word in a log
            return cls(scheme, host or LOOPBACK, port, parse_idcode(parts.path), query=query, **options)
        except ValueError as error:
            raise EndpointError(f"{url} is not a usable address: {error}") from error


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise ValueError(f"write true or false, not '{text}'")
    return text.lower() == "true"


def _rate(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= _FASTEST_RATE):
        raise ValueError(f"the rate must be a whole number of frames per second, not '{text}'")
    return int(text)


def _expression(text: str) -> str:
    if text.count("{") != text.count("}"):
        raise ValueError("the filter's braces do not pair")
    if "\N{REPLACEMENT CHARACTER}" in text or not text.isprintable():
        raise ValueError("the filter has a % that was read as an escape; write * or %25 for a wildcard")
    return text


_OPTIONS: dict[str, Callable[[str], object]] = {"allow": lambda text: networks(text.split(",")), "reverse": _truth}
_SOURCE_OPTIONS: dict[str, Callable[[str], object]] = {"filter": _expression, "tssc": _truth, "rate": _rate}
