"""torchrun as launch/host.sh starts it: with its store on loopback, if the run is there.

It takes torchrun's arguments for a static rendezvous. At a loopback address, `--master-port 0`
stands for any free port.
"""

import sys
from collections.abc import Sequence

from torch.distributed.run import parse_args, run

from fedcons.network.gloo.store import serve_on_loopback
from fedcons.network.launcher import Master


def main(words: Sequence[str]) -> None:
    options = parse_args(words)
    master = Master(options.master_addr, options.master_port, int(options.nnodes) > 1)
    loopback = master.loopback_address()
    if loopback:
        options.master_addr = loopback
        if options.node_rank == 0:
            options.master_port = serve_on_loopback(master, loopback).port
    run(options)


if __name__ == "__main__":
    main(sys.argv[1:])
