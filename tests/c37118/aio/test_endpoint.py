import pytest
from hypothesis import given
from hypothesis import strategies as st

from c37118 import EndpointError
from c37118.aio import Endpoint, Limits, Scheme
from c37118.aio.endpoint import is_allowed, networks


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("tcp://pmu-1.example:5000/7", Endpoint(Scheme.TCP, "pmu-1.example", 5000, 7)),
        (" TCP://[::1]/7/ ", Endpoint(Scheme.TCP, "::1", 4712, 7)),
        ("udp://192.0.2.1/7?local_port=4713", Endpoint(Scheme.UDP, "192.0.2.1", 4713, 7, local_port=4713)),
        ("tcp+udp://h/7?data=5000", Endpoint(Scheme.TCP_UDP, "h", 4712, 7, ("", 5000))),
        ("tcp+udp://h/7?data=239.1.1.1:9&ttl=0", Endpoint(Scheme.TCP_UDP, "h", 4712, 7, ("239.1.1.1", 9), ttl=0)),
        ("udp-push://:5000", Endpoint(Scheme.UDP_PUSH, "127.0.0.1", 5000)),
        (r"tls://h/7?ca=C:\a+b%20c.pem", Endpoint(Scheme.TLS, "h", 4712, 7, ca=r"C:\a+b c.pem")),
    ],
)
def test_a_url_is_understood_and_written_back(url, expected):
    assert Endpoint.source(url) == Endpoint.source(str(Endpoint.source(url))) == expected


def test_a_listener_with_no_host_is_on_loopback():
    assert str(Endpoint.listener("tcp://:4712")) == "tcp://127.0.0.1:4712"


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("192.0.2.1:4712", "SCHEME://HOST:PORT/IDCODE"),
        ("http://h:80/1", "one of tcp, tls"),
        ("tcp://h:4712", "as in tcp://h:4712/1"),
        ("tcp://h:0/1", "port 0"),
        ("tcp://h:99999/1", "port must be"),
        ("tcp://h:1/70000", "IDCODE must be"),
        ("tcp://::1:4712/1", "in brackets"),
        ("tcp://user@h/1", "not a host name"),
        ("tcp://h/1?ttl=1", "no option 'ttl'"),
        ("tcp://h/1?allow=nowhere", "allow-list"),
        ("udp-push://h?config_interval=nan", "positive"),
        ("udp-push://h?ttl=1&ttl=2", "once"),
        ("tls://h/1?key=k.pem", "cert=FILE"),
    ],
)
def test_a_mistake_is_named(url, message):
    with pytest.raises(EndpointError, match=message):
        Endpoint.source(url)


@given(st.sampled_from(Scheme), st.text(":/[]?&=%.1a\u00b2 ", max_size=12))
def test_any_text_is_understood_or_refused(scheme, rest):
    try:
        endpoint = Endpoint.listener(f"{scheme}://{rest}")
    except EndpointError:
        return
    assert Endpoint.listener(str(endpoint)) == endpoint


@pytest.mark.parametrize(
    ("host", "allowed"), [("10.1.2.3", True), ("::ffff:10.1.2.3", True), ("10.2.0.1", False), ("::1", False)]
)
def test_an_allow_list_matches_networks(host, allowed):
    assert is_allowed(host, networks(["10.1.0.0/16"])) == allowed


@pytest.mark.parametrize("fields", [{"max_clients": 0}, {"idle_s": float("nan")}, {"allow": ["nowhere"]}])
def test_a_bad_limit_is_refused(fields):
    with pytest.raises(EndpointError):
        Limits(**fields)
