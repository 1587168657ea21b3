"""Dialling and answering, with gRPC. A call is one stream of frames in each direction."""

import contextlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from fedcons.errors import InputError
from fedcons.network.liveness import forks
from fedcons.network.tls.identity import Key, Site
from fedcons.network.tls.server_names import certificate_at, root_for, server_name

os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # or noise on the port would fill the terminal
import grpc

_MAX_MESSAGE_BYTES = 2**22
_SERVICE = "fedcons.Study"
#: The two kinds of call: a stream of a link that every site needs, and a wire under `min_agents`.
LINK, WIRE = "Link", "Wire"
_OPTIONS = [
    ("grpc.max_receive_message_length", _MAX_MESSAGE_BYTES),
    ("grpc.max_concurrent_streams", 4),
    ("grpc.so_reuseport", 0),  # a port that is taken is an error
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),  # each dial makes a new connection
]
#: However many files a process may open, it accepts no more connections than this at once.
_MAX_CONNECTIONS = 4096
#: gRPC has no code for a failed handshake, so only its words tell. They serve only to explain.
_REFUSED = re.compile(r"UNAUTHENTICATED|(?i:ssl|tls|certificate)")
_WRONG_CERTIFICATE = re.compile(r"(?i:certificate|verification)")


class Call(Protocol):
    """This site's end of one gRPC call, whichever site dialled."""

    #: The endpoint sets it, as soon as there is a call to cancel.
    cancel: Callable[[], object]

    def frames_to_send(self) -> Iterator[bytes]:
        """Yield each frame when it is ready, until the call is over."""

    def receive(self, frames: Iterator[bytes]) -> None:
        """Take in the peer's frames, and return when the call is over."""


class Endpoint:
    """One site's port, and its way to the others' ports. Only the study's certificates pass."""

    def __init__(self, sites: Sequence[Site], rank: int, key: Key, timeout: float) -> None:
        """`timeout` is the silence, in seconds, after which the study counts a site as lost."""
        _turn_off_fork_support()
        self._sites = sites
        self._timeout = timeout
        self._key = key
        self._certificate = sites[rank].certificate
        self._address = sites[rank].address
        #: The peers that are next to be asked for the certificate that the study file lists.
        self._ask_for_listed: set[int] = set()
        self._others = {peer: site.certificate for peer, site in enumerate(sites) if peer != rank}
        self._server: grpc.Server | None = None
        self._workers = ThreadPoolExecutor(8 * len(sites))
        self._methods: dict[str, grpc.RpcMethodHandler] = {}

    def answer(self, kind: str, new_call: Callable[[int], Call]) -> None:
        """Say, before `listen`, who takes one kind of call. `new_call` gets the caller's rank."""

        def answer(frames: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
            call = new_call(self._caller(context))
            call.cancel = context.cancel
            threading.Thread(target=_receive, args=(call, frames), daemon=True).start()
            return call.frames_to_send()

        self._methods[kind] = grpc.stream_stream_rpc_method_handler(answer)

    def listen(self, address: str) -> None:
        handler = grpc.method_handlers_generic_handler(_SERVICE, self._methods)
        options = [*_OPTIONS, *_port_limits(len(self._sites), self._timeout)]
        server = grpc.server(self._workers, [handler], options=options)
        # gRPC shows the one that has the name in the caller's greeting, or else the first.
        at_address = certificate_at(self._address or address, self._certificate, self._key)
        credentials = grpc.ssl_server_credentials(
            [(self._key.pem, at_address), (self._key.pem, self._certificate.pem)],
            root_certificates=b"".join(certificate.pem for certificate in self._others.values()),
            require_client_auth=True,
        )
        try:
            port = server.add_secure_port(address, credentials)
        except RuntimeError:
            raise InputError(
                f"cannot listen on {address}: the port is taken, or the address is not this "
                "host's. Behind NAT, set site.listen, such as 0.0.0.0:7400"
            ) from None
        forks.keep_port_from_children(port)
        server.start()
        self._server = server

    def _caller(self, context: grpc.ServicerContext) -> int:
        """Find the caller's rank. TLS also lets in a certificate that a listed key has signed."""
        shown = context.auth_context().get("x509_pem_cert", ())
        callers = [
            peer
            for peer, certificate in self._others.items()
            for pem in shown
            if certificate.is_in(pem)
        ]
        if len(callers) != 1:
            context.abort(grpc.StatusCode.UNAUTHENTICATED, "not a site of this study")
        return callers[0]

    def dial(self, peer: int, kind: str, call: Call) -> bool:
        """Make a call, and return when it is over. Returns whether a certificate was refused."""
        listed, address = self._sites[peer].certificate, str(self._sites[peer].address)
        asks_for_listed = peer in self._ask_for_listed
        self._ask_for_listed.discard(peer)
        credentials = grpc.ssl_channel_credentials(
            root_certificates=listed.pem if asks_for_listed else root_for(listed, self._key),
            private_key=self._key.pem,
            certificate_chain=self._certificate.pem,
        )
        name = listed.host if asks_for_listed else server_name(address)
        options = [*_OPTIONS, ("grpc.ssl_target_name_override", name)]
        forks.keep_calls_from_children(address)
        with grpc.secure_channel(f"dns:///{address}", credentials, options) as channel:
            frames = channel.stream_stream(f"/{_SERVICE}/{kind}")(call.frames_to_send())
            call.cancel = frames.cancel
            _receive(call, frames)
            frames.cancel()
            outcome = f"{frames.code()} {frames.details()}"
        # A site with another address in its study file, or with an earlier release, has no
        # certificate for this name. The two must still meet, to be told how they differ.
        if _WRONG_CERTIFICATE.search(outcome) and not asks_for_listed:
            self._ask_for_listed.add(peer)
        return bool(_REFUSED.search(outcome))

    def close(self) -> None:
        if self._server is not None:
            self._server.stop(1).wait()
        self._workers.shutdown(wait=False)


def _port_limits(sites: int, timeout: float) -> list[tuple[str, int]]:
    """Return the options that keep idle connections from using up the process's open files.

    Anyone can connect without a certificate. At the cap, a site's own call is turned away too, so
    idle connections are closed early enough for a dropped link to reopen within `timeout`.
    """
    connections = _MAX_CONNECTIONS
    if sys.platform != "win32":
        import resource

        open_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if open_files != resource.RLIM_INFINITY:
            connections = min(connections, open_files // 2)
    idle_ms = round(1000 * min(10, max(1, timeout / 3)))
    return [
        ("grpc.max_allowed_incoming_connections", max(connections, sites)),  # from grpcio 1.63
        ("grpc.server_handshake_timeout_ms", idle_ms),
        # A site's connection that a firewall has forgotten must not keep its place.
        ("grpc.max_connection_idle_ms", idle_ms),
    ]


def _receive(call: Call, frames: Iterator[bytes]) -> None:
    with contextlib.suppress(grpc.RpcError):
        call.receive(frames)


def _turn_off_fork_support() -> None:
    """Keep gRPC from starting its threads again in a forked child, such as a DataLoader's worker.

    They would crash there, or write on the parent's connections. gRPC's core reads the variable at
    its first use. Its Python layer has read it at the import, which may have been the user's.
    """
    os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"
    grpc._cython.cygrpc._GRPC_ENABLE_FORK_SUPPORT = False  # noqa: SLF001
