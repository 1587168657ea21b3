"""Reading the user's own collectives from torch's flight recorder."""

import json

import torch

from fedcons.network.liveness.standstill import Collective


def last_collective() -> Collective:
    """Return the last that this process has begun in the default process group.

    It can take a tenth of a second. A torch with no flight recorder for gloo shows no collective.
    """
    dump = getattr(torch._C._distributed_c10d, "_dump_fr_trace_json", None)  # noqa: SLF001
    entries = json.loads(dump()).get("entries", []) if dump else []
    for entry in reversed(entries):
        if entry["process_group"][1] == "default_pg" and not entry["is_p2p"]:
            name = entry["profiling_name"].rpartition(":")[2]
            return Collective(entry["collective_seq_id"], name, is_finished=entry["retired"])
    return Collective()
