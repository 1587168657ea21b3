"""Dialling and answering, with gRPC. A call is a stream of bytes in each direction."""

import contextlib
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from fedcons.errors import InputError
from fedcons.network.tls.identity import Key, Site

os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # or noise on the port would fill the terminal
import grpc

MAX_BYTES = 2**22
_SERVICE, _METHOD = "fedcons.Study", "Link"
_OPTIONS = [
    ("grpc.max_receive_message_length", MAX_BYTES),
    ("grpc.max_concurrent_streams", 4),
    ("grpc.so_reuseport", 0),  # a port that is taken is an error
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),  # each dial makes a new connection
]
_REFUSED = re.compile(r"UNAUTHENTICATED|(?i:ssl|tls|certificate)")


class Call(Protocol):
    def hold(self, cancel: Callable[[], object]) -> None:
        """Take what cancels the stream."""

    def speak(self) -> Iterator[bytes]: ...
    def listen(self, frames: Iterator[bytes]) -> None:
        """Returns when the call is over."""


class Line:
    """One site's port, and its way to the others'."""

    def __init__(self, sites: Sequence[Site], rank: int, key: Key) -> None:
        self._sites, self._rank, self._key = sites, rank, key
        self._server: grpc.Server | None = None
        self._workers = ThreadPoolExecutor(4 * len(sites))

    def answer(self, address: str, begin: Callable[[int], Call]) -> None:
        others = {at: s.certificate for at, s in enumerate(self._sites) if at != self._rank}

        def handle(frames: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
            # TLS also lets in a certificate that a listed key has signed.
            shown = context.auth_context().get("x509_pem_cert", ())
            callers = [at for at in others for pem in shown if others[at].is_in(pem)]
            if len(callers) != 1:
                context.abort(grpc.StatusCode.UNAUTHENTICATED, "not a site of this study")
            call = begin(callers[0])
            call.hold(context.cancel)
            threading.Thread(target=_listen, args=(call, frames), daemon=True).start()
            return call.speak()

        methods = {_METHOD: grpc.stream_stream_rpc_method_handler(handle)}
        handler = grpc.method_handlers_generic_handler(_SERVICE, methods)
        server = grpc.server(self._workers, [handler], options=_OPTIONS)
        own = self._key.pem, self._sites[self._rank].certificate.pem
        trusted = b"".join(certificate.pem for certificate in others.values())
        try:
            server.add_secure_port(address, grpc.ssl_server_credentials([own], trusted, True))
        except RuntimeError:
            raise InputError(
                f"cannot listen on {address}: the port is taken, or the address is not this "
                "host's. Behind NAT, set site.listen, such as 0.0.0.0:7400"
            ) from None
        server.start()
        self._server = server

    def dial(self, peer: int, call: Call) -> bool:
        """Returns when the call is over: whether a certificate was refused."""
        site, own = self._sites[peer], self._sites[self._rank].certificate
        credentials = grpc.ssl_channel_credentials(site.certificate.pem, self._key.pem, own.pem)
        options = [*_OPTIONS, ("grpc.ssl_target_name_override", site.certificate.host)]
        with grpc.secure_channel(f"dns:///{site.address}", credentials, options) as channel:
            frames = channel.stream_stream(f"/{_SERVICE}/{_METHOD}")(call.speak())
            call.hold(frames.cancel)
            _listen(call, frames)
            frames.cancel()
            return bool(_REFUSED.search(f"{frames.code()} {frames.details()}"))

    def close(self) -> None:
        if self._server is not None:
            self._server.stop(1).wait()
        self._workers.shutdown(wait=False)


def _listen(call: Call, frames: Iterator[bytes]) -> None:
    with contextlib.suppress(grpc.RpcError):
        call.listen(frames)
