"""C37.118 clients and servers on asyncio, over TCP, TLS, UDP and multicast."""

from c37118.aio.client import Client, Handler
from c37118.aio.endpoint import Endpoint, Scheme
from c37118.aio.peers import ClientStatus, Limits, ServerCounters, ServerHandler
from c37118.aio.reader import Reader, connect
from c37118.aio.server import Server

__all__ = [
    "Client",
    "ClientStatus",
    "Endpoint",
    "Handler",
    "Limits",
    "Reader",
    "Scheme",
    "Server",
    "ServerCounters",
    "ServerHandler",
    "connect",
]
