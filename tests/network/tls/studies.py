"""A study on loopback, in the current folder."""

import atexit
import contextlib
import functools
import io
import json
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import torch.distributed as dist

from fedcons import spawn
from fedcons.cli.main import run
from fedcons.recipe.reading import load_job
from fedcons.training.joining import Roster, study_fingerprint
from tests.commands import Ran

NAMES = "north", "south", "east", "west", "isle"
#: Below the ports that the system hands out, in blocks of 100.
_BLOCKS = range(22000, 32000, 100)


@functools.cache
def _claimed_block():
    """Return a block's first port. It is held until this process ends, so no other run takes it."""
    for first in _BLOCKS:
        with contextlib.suppress(OSError):
            claim = socket.create_server(("127.0.0.1", first))
            atexit.register(claim.close)
            return first
    raise OSError("no block of ports is free")


def free_ports():
    """They stay free until a site binds them, whatever other tests run on this machine."""
    first = _claimed_block()
    for port in range(first + 1, first + _BLOCKS.step):
        with contextlib.suppress(OSError):
            socket.create_server(("127.0.0.1", port)).close()
            yield port


def write_study(listens=(True, True, False), **sections):
    """Keys, each site's rows and study.yaml. Returns the study."""
    rng, sites = np.random.default_rng(0), {}
    for name, listening, port in zip(NAMES, listens, free_ports(), strict=False):
        rows = 101 + 16 * len(sites)
        frame = pd.DataFrame({"age": rng.normal(60, 9, rows), "arm": rng.choice(["a", "b"], rows)})
        frame["time"] = rng.exponential(size=rows)
        frame.assign(y=1 * (frame.age - 60 > 9 * rng.logistic(size=rows))).to_csv(
            f"{name}.csv", index=False
        )
        assert Path(f"{name}.key").exists() or run(["key", name]) == 0
        sites[name] = {"certificate": f"{name}.crt"}
        sites[name] |= {"address": f"127.0.0.1:{port}"} if listening else {}
    study = {"sites": sites, "timeout": 20, "model": {"l2": 0, "inference": True}, **sections}
    Path("study.yaml").write_text(json.dumps(study))
    return study


def own_words(name, out="out"):
    return [f"site.key={name}.key", f"site.data={name}.csv", f"out={out}-{name}", "site.wait=90"]


def approval(*keys):
    """The key by which a site approves the study in study.yaml, as these keys change it."""
    recipe = load_job(["study.yaml", *own_words(NAMES[0]), *keys]).recipe
    return f"site.approve={study_fingerprint(recipe, Roster.of(recipe))}"


def be_site(command, words):
    from fedcons.cli.launching.site import run_as_site

    job, out, err = load_job(words), io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run_as_site(command, job)
    return Ran(status, out.getvalue(), err.getvalue(), Path(job.recipe.out))


def at_all_sites(*keys, count=3, command="train", only=None, out="out", status=0, act=be_site):
    """`only` has further keys by site."""

    def site():
        name = NAMES[dist.get_rank()]
        return act(
            command, ["study.yaml", *own_words(name, out), *keys, *(only or {}).get(name, ())]
        )

    runs = spawn(site, count)
    assert status is None or [r.status for r in runs] == [status] * count, [r.err for r in runs]
    return runs
