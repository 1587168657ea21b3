"""The commands that start agents here or are one agent under torchrun."""

import contextlib
import json
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from dataclasses import asdict
from typing import NoReturn

from fedcons.cli.launching.here import run_here
from fedcons.cli.status import explain_failure
from fedcons.errors import is_relayed_refusal
from fedcons.network.launcher import Launch, current_launch
from fedcons.recipe.reading import load_job
from fedcons.recipe.schema import Recipe, dotted
from fedcons.report import console


def keys_help() -> str:
    """List every recipe key with its default, for `--help`."""
    defaults = dotted(asdict(Recipe()))
    lines = [f"  {key}={json.dumps(value)}".replace('"', "") for key, value in defaults]
    return "\n".join(["keys and their defaults (docs/recipes.md explains them):", *lines])


def _first_on_host(launch: Launch, status: int) -> bool:
    """Leave the status in torchrun's folder, where launch/host.sh finds it.

    Returns False, and leaves it as it is, if another agent on this host has done so already.
    """
    if launch.attempt is not None:
        try:
            with (launch.attempt / "fedcons-status").open("x") as file:
                file.write(str(status))
        except OSError as error:
            return not isinstance(error, FileExistsError)
    return True


def _be_agent(command: str, words: Sequence[str], launch: Launch) -> NoReturn:
    """Run as the agent that a launcher has made of this process, and exit with its status."""
    from fedcons.cli.launching.torchrun import run_as_agent
    from fedcons.network.gloo.launched import close_launched_links

    raised: BaseException | None = None
    message: str | None = None
    try:
        status = run_as_agent(command, words, launch)
    except BaseException as error:
        raised = error
        known = explain_failure(error)
        if known is None:
            status = 1
            traceback.print_exc()
        else:
            status, message = known
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # torchrun sends it as soon as one agent fails
    if is_relayed_refusal(raised):
        time.sleep(0.5)  # the agent at fault knows more, if it is on this host
    if _first_on_host(launch, status) and message:
        console.complain(message, always=True)
    close_launched_links(raised)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)  # gloo aborts the interpreter's shutdown if a link is still being opened


def run(command: str, words: Sequence[str]) -> int:
    """Run a command as one launched agent, as one site of a study, or with all its agents here."""

    launch = current_launch()
    if launch is not None:
        _be_agent(command, words, launch)
    job = load_job(words)
    if not job.recipe.sites:
        return run_here(command, job)
    from fedcons.cli.launching.site import run_as_site

    return run_as_site(command, job)
