"""Being one site of a study."""

import os
from dataclasses import replace

from fedcons.cli.check import rehearse
from fedcons.cli.launching.here import act
from fedcons.cli.status import failure
from fedcons.network import host
from fedcons.recipe.optimizers import Method
from fedcons.recipe.reading import Job
from fedcons.report import console
from fedcons.saved.run_folder import Seat, folder_for, time_stamp
from fedcons.training.joining import Roster, StudyConnection


def run_as_site(command: str, job: Job) -> int:
    """Returns the exit status."""
    recipe, roster = job.recipe, Roster.of(job.recipe)
    Method.of(recipe.optimizer)  # a mistake must not wait for the other sites
    console.name_agents(names := roster.names)
    if command == "check":
        return rehearse(recipe, roster)
    folder = folder_for(replace(job, name=f"{job.name}-{names[roster.rank]}"), time_stamp())
    if not os.path.exists(str(recipe.site.data)):
        console.complain(f"warning: {recipe.site.data}, which site.data names, is not there")
    host.share_threads(1)
    connection = StudyConnection(recipe, roster, command, folder / "audit.jsonl")
    raised: BaseException | None = None
    try:
        session = connection.open()
        console.say(
            f"all sites have joined: {', '.join(f'{at} {n}' for at, n in enumerate(names))}"
        )
        return act(command, recipe, Seat(folder, False, session, speaks=True))
    except BaseException as error:
        if (known := failure(raised := error)) is None:
            raise
        console.complain(known[1])  # now, since leaving may take a while
        return known[0]
    finally:
        connection.close(raised)
