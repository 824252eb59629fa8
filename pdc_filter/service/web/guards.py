"""What every request passes through, and what every response carries."""

import ipaddress
from collections.abc import Callable

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "pdc-filter",
}

_log = structlog.get_logger()


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def guard(given_host: str, is_on_loopback: Callable[[], bool]) -> Middleware:
    """On loopback, answer only to local names: any site could otherwise point its own name here and read the data."""
    local_names = {"localhost", given_host.lower()}

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        name = _host_name(request.headers.get("Host", "localhost"))
        if is_on_loopback() and name not in local_names and not _address(name):
            raise web.HTTPForbidden(text="This server listens on loopback; send Host: localhost or an IP address.\n")
        try:
            return await handler(request)
        except web.HTTPException:
            raise
        except Exception as error:
            _log.exception("an HTTP request failed", route=request.path)
            raise web.HTTPInternalServerError from error

    return guarded


def _host_name(header: str) -> str:
    return (header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]).lower()


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
