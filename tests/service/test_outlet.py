"""An output's listeners, and what is counted of them."""

import socket

from c37118 import ConfigFrame, StreamInfo
from c37118.aio import Endpoint, Limits
from pdc_filter.service.outlet import Listener, Outlet, close_listeners
from tests.support import wire
from tests.support.live import HOST, free_port


def publish(outlet, config):
    outlet.publish(StreamInfo(7, config), ConfigFrame(idcode=7, config=config), ())


async def open_outlet(bench, url):
    outlet, listener = Outlet("out"), Listener("out", Endpoint.listener(url), Limits())
    await listener.server.start()
    bench.push_async_callback(close_listeners, [listener])
    outlet.use([listener])
    return outlet


async def test_unsent_datagrams_stay_counted_after_their_listener_has_gone(bench):
    outlet = await open_outlet(bench, f"udp-push://{HOST}:{free_port(socket.SOCK_DGRAM)}")
    publish(outlet, wire.config())
    outlet.senders[0](wire.wrap(0x01, bytes(65_519)))
    assert outlet.status().unsent_datagrams == 1
    outlet.use([])
    assert outlet.status().unsent_datagrams == 1


async def test_a_configuration_with_no_rate_is_offered_as_it_is(bench):
    outlet = await open_outlet(bench, f"tcp://{HOST}:0")
    publish(outlet, wire.config(rate=0))
    historian = await bench.historian(outlet.listeners[0].server.endpoint.port)
    assert historian.configs == [wire.config(rate=0)]
