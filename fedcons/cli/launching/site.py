"""Being one site of a study."""

import os
from dataclasses import replace

from fedcons.cli.check_site import check_offline
from fedcons.cli.launching.here import run_command_at_agent
from fedcons.cli.status import explain_failure
from fedcons.network import host
from fedcons.recipe.optimizers import Method
from fedcons.recipe.reading import Job
from fedcons.report import console
from fedcons.saved.run_folder import RunLocation, folder_for, time_stamp
from fedcons.saved.study_folder import require_usable
from fedcons.site_names import use_site_names
from fedcons.training.joining import Roster, StudyConnection


def run_as_site(command: str, job: Job) -> int:
    """Run a command as the site whose key the job names. Returns the exit status."""
    roster = Roster.of(job.recipe)
    use_site_names(roster.names)
    try:
        return _run(command, job, roster)
    finally:
        use_site_names([])


def _run(command: str, job: Job, roster: Roster) -> int:
    recipe, names = job.recipe, roster.names
    Method.from_section(recipe.optimizer)  # a mistake must not wait for the other sites
    if command == "check":
        return check_offline(recipe, roster)
    folder = folder_for(replace(job, name=f"{job.name}-{names[roster.rank]}"), time_stamp())
    require_usable(folder, job, command)  # before the connection, which starts the audit log
    if not os.path.exists(str(recipe.site.data)):
        console.complain(f"warning: {recipe.site.data}, which site.data names, is not there")
    host.share_threads(1)
    connection = StudyConnection(recipe, roster, command, folder / "audit.jsonl")
    raised: BaseException | None = None
    try:
        session = connection.open()
        listed = ", ".join(f"{rank} {name}" for rank, name in enumerate(names))
        console.say(f"all sites have joined: {listed}")
        return run_command_at_agent(
            command, recipe, RunLocation(folder, False, session, speaks=True)
        )
    except BaseException as error:
        raised = error
        known = explain_failure(error)
        if known is None:
            raise
        status, message = known
        console.complain(message)  # now, since leaving may take a while
        return status
    finally:
        connection.close(raised)
