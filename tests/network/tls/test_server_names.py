"""A greeting names the dialled host, a site can be reached by its name, and only keys count."""

import contextlib
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import grpc
import pytest

from fedcons.network.graph import Graph
from fedcons.network.tls.endpoint import LINK, Endpoint
from fedcons.network.tls.identity import Key, Site
from fedcons.network.tls.server_names import certificate_at, server_name
from fedcons.training.joining import Roster
from tests.network.gloo.test_listening import resolving_as_debian
from tests.network.tls.studies import free_ports

KEYS = [Key.make() for _ in range(3)]
CERTIFICATES = [key.certify(str(rank)) for rank, key in enumerate(KEYS)]


class Greeting:
    """A call that sends one frame, and ends when it has had one."""

    def __init__(self, peer=None):
        self.heard = None
        self._frames = SimpleQueue()
        self._frames.put(b"hello")

    def frames_to_send(self):
        return iter(self._frames.get, None)

    def receive(self, frames):
        try:
            self.heard = next(frames, None)
        finally:
            self._frames.put(None)


def sites(address, first=CERTIFICATES[0]):
    return [Site("", first, address), *(Site("", other, None) for other in CERTIFICATES[1:])]


@contextlib.contextmanager
def listening(name, key=KEYS[0], certificate=CERTIFICATES[0]):
    """Yield the port of site 0, whose own study file has this name in its address."""
    port = next(free_ports())
    endpoint = Endpoint(sites(f"{name}:{port}", certificate), 0, key, timeout=30)
    endpoint.answer(LINK, Greeting)
    endpoint.listen(f"127.0.0.1:{port}")
    try:
        yield port
    finally:
        endpoint.close()


def answers(address, dials):
    """List what site 1 hears from each dial, and whether a certificate was refused."""
    endpoint, calls = Endpoint(sites(address), 1, KEYS[1], 30), [Greeting() for _ in range(dials)]
    return [(endpoint.dial(0, LINK, call), call.heard) for call in calls]


@pytest.mark.parametrize(
    ("host", "name"),
    [("localhost", "localhost"), ("127.0.0.1", None), ("[::ffff:127.0.0.1]", None)],
)
def test_the_greeting_has_the_dialled_name_and_none_for_an_address(host, name):
    """Python's own TLS reads the greeting, as a load balancer would."""
    names, context = [], ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = lambda connection, sent, context: names.append(sent)
    with socket.create_server(("127.0.0.1", 0)) as port, ThreadPoolExecutor() as pool:
        port.settimeout(60)
        pool.submit(answers, f"{host}:{port.getsockname()[1]}", 1)
        with port.accept()[0] as connection, pytest.raises(ssl.SSLError):  # it has no certificate
            context.wrap_socket(connection, server_side=True)
    assert names == [name]


def test_a_name_is_sent_as_tls_spells_it():
    assert server_name("North.Example.org.:7400") == "north.example.org"


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1"])
def test_a_certificate_without_the_name_passes_at_the_first_dial(host):
    with listening(host) as port:
        assert answers(f"{host}:{port}", 1) == [(False, b"hello")]


def test_sites_whose_files_differ_in_an_address_still_meet():
    with listening("north.example.org") as port:
        assert answers(f"localhost:{port}", 2) == [(True, None), (False, b"hello")]


@pytest.mark.parametrize("signer", [1, 2], ids=["the caller", "a third site"])
def test_another_key_is_refused_though_the_name_and_the_issuer_are_right(signer, monkeypatch):
    """The certificate that is shown claims to come from site 0's."""
    claimed = type(CERTIFICATES[0])(CERTIFICATES[0].own, CERTIFICATES[signer].key)
    shown = certificate_at("localhost:1", claimed, KEYS[signer])
    monkeypatch.setattr("fedcons.network.tls.endpoint.certificate_at", lambda *_: shown)
    with listening("localhost", KEYS[signer], KEYS[signer].certify("0")) as port:
        assert answers(f"localhost:{port}", 2) == [(True, None)] * 2


def test_a_caller_of_an_earlier_release_is_shown_the_listed_certificate():
    credentials = grpc.ssl_channel_credentials(
        CERTIFICATES[0].pem, KEYS[1].pem, CERTIFICATES[1].pem
    )
    options = [("grpc.ssl_target_name_override", "fedcons.invalid"), ("grpc.enable_http_proxy", 0)]
    with (
        listening("localhost") as port,
        grpc.secure_channel(f"127.0.0.1:{port}", credentials, options) as channel,
    ):
        call = channel.stream_stream("/fedcons.Study/Link")(iter([b""]), timeout=60)
        assert list(call) == [b"hello"]


@pytest.mark.parametrize(
    ("own", "other", "listens_at"),
    [
        ("node1:7400", "198.51.100.7:7400", "[::]:7400"),
        ("node1:7400", None, "[::]:7400"),
        ("node1:7400", "node1:7401", "node1:7400"),
        ("localhost:7400", None, "localhost:7400"),
        ("127.0.1.1:7400", "198.51.100.7:7400", "127.0.1.1:7400"),
        ("198.51.100.7:7400", None, "198.51.100.7:7400"),
        (None, "node1:7400", None),
    ],
)
def test_a_site_leaves_loopback_only_if_others_dial_its_hosts_name(
    monkeypatch, own, other, listens_at
):
    monkeypatch.setattr(socket, "getaddrinfo", resolving_as_debian(socket.getaddrinfo))
    both = [Site("", CERTIFICATES[0], own), Site("", CERTIFICATES[1], other)]
    assert Roster(both, 0, KEYS[0], Graph("ring", 2, 0)).listening_address() == listens_at
