"""A TLS endpoint's context, made anew when its files change.

Loading new files into the old context would not do. OpenSSL keeps a certificate for each type of key, so a renewal
from ECDSA to RSA would never be served; and an authority that was removed would still be trusted.
"""

import ssl
from pathlib import Path

import structlog

from c37118 import C37118Error
from c37118.aio import Endpoint, Scheme
from c37118.aio.sockets import tls_context
from pdc_filter.service.transports import is_reversed

_log = structlog.get_logger()


class Certificates:
    """`context` is None unless the endpoint is TLS. Raises EndpointError if its files cannot be used."""

    def __init__(self, endpoint: Endpoint, *, server: bool) -> None:
        self._endpoint, self._server = endpoint, server != is_reversed(endpoint)
        self._loaded = self._contents()
        self.context = tls_context(endpoint, server=self._server) if endpoint.scheme == Scheme.TLS else None

    def renewed(self) -> ssl.SSLContext | None:
        """The context for the connections to come. It stays as it was if the new files cannot be used."""
        contents = self._contents()
        if contents != self._loaded:
            try:
                self.context = tls_context(self._endpoint, server=self._server)
                self._loaded = contents
            except C37118Error as error:  # they were usable a moment ago
                _log.error("cannot load a certificate; reload again", file=self._endpoint.cert, cause=str(error))
        return self.context

    def _contents(self) -> list[bytes]:
        names = filter(None, (self._endpoint.ca, self._endpoint.cert, self._endpoint.key))
        try:
            return [Path(name).read_bytes() for name in names]
        except OSError:
            return []
