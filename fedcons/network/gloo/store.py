"""Hosting the rendezvous store on loopback. By itself, torch would take every interface."""

import functools
import logging

import torch.distributed as dist

from fedcons.network import host
from fedcons.network.launcher import Master

HOW_TO_SPAN_HOSTS = (
    "for a run on several hosts, give every host the address at which the others reach agent 0"
)


@functools.cache
def serve_on_loopback(master: Master, address: str) -> dist.TCPStore:
    """Serve the store at a loopback address, until the process ends.

    If torch or torchrun later hosts a store at that port in this process, it shares this server.
    """
    listener = host.listen(address, master.port)
    if host.is_host_name(master.name) or master.has_other_hosts:
        logging.getLogger("fedcons").warning(
            "%s is loopback on this host, so no other host can join; %s",
            master.name,
            HOW_TO_SPAN_HOSTS,
        )
    return dist.TCPStore(
        address,
        listener.getsockname()[1],
        is_master=True,
        wait_for_workers=False,
        multi_tenant=True,
        master_listen_fd=listener.detach(),
        use_libuv=False,  # the libuv server of torch 2.4 cannot take over a socket
    )
