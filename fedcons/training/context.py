"""What every command starts from at one agent: its links, its output and its warnings."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fedcons import notes
from fedcons.network.exchange import Network
from fedcons.network.opening import open_network
from fedcons.recipe.schema import Recipe, common_settings
from fedcons.report import console
from fedcons.saved import run_folder
from fedcons.saved.run_folder import RunLocation


@dataclass
class RunContext:
    """What a command needs at one agent, besides the recipe. `open_run` makes it."""

    network: Network
    location: RunLocation
    #: The listener that prints this agent's warnings, and keeps them for result.json.
    warnings: console.Warnings

    def warnings_for(self, folder: Path, is_writer: bool) -> list[dict[str, object]]:
        """Return what this host has printed so far, for result.json. All agents must call it."""
        pooled = run_folder.pool_warnings(
            self.network, folder, self.location.session, self.warnings.own, is_writer
        )
        return [note._asdict() for note in self.warnings.shared + pooled]


@contextlib.contextmanager
def open_run(
    recipe: Recipe, location: RunLocation, needs_free_folder: bool
) -> Iterator[RunContext]:
    """Open the links, and print the warnings that are given inside.

    Before any data is read, it refuses recipes that differ between the agents and, with
    `needs_free_folder`, a folder that holds another run.
    """
    console.set_speaker(location.speaks)
    network = open_network(recipe.topology, recipe.timeout, recipe.seed)
    network.agree(common_settings(recipe))

    must_be_free = needs_free_folder and not recipe.resume and not location.renamable
    with network.together():
        if must_be_free and run_folder.holds_run(location.folder):
            raise run_folder.taken_error(location.folder)

    warnings = console.Warnings(network.rank)
    with notes.heard_by(warnings):
        yield RunContext(network, location, warnings)
