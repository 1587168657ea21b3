"""`fedcons describe` at one agent: pooled counts, means and levels, with no model."""

from dataclasses import replace

from fedcons.analysis.description import HEADINGS, describe
from fedcons.cli.status import CONVERGED
from fedcons.errors import InputError
from fedcons.recipe.schema import Recipe
from fedcons.report import console, summary
from fedcons.saved import run_folder
from fedcons.saved.sheets import save_csv
from fedcons.training.context import RunContext
from fedcons.training.reading import roles_of
from fedcons.training.site import read_site


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    """Print the description, write it to describe.csv, and return the exit status."""
    if recipe.coupled:
        raise InputError(f"{recipe.data.dataset} has no table to describe")
    network = context.network
    data = replace(recipe.data, test=None)  # no row is held out of a description
    roles = roles_of(recipe)
    with network.together():
        table = read_site(data, roles, recipe.seed, network.rank, network.size).training

    n_rows, lines = describe(network, table, roles)
    console.say(summary.agents_line(network.size, network.graph.name, f"{n_rows:,} rows"), "")
    summary.show_description(lines, n_rows)

    # As a resumed run may, a description may go into a folder that holds a run.
    folder, is_writer = run_folder.claim(network, context.location, resume=True)
    with network.together():
        if is_writer:
            columns = {}
            for index, heading in enumerate(HEADINGS):
                columns[heading] = [line[index] for line in lines]
            save_csv(folder / "describe.csv", columns)
    console.say("", f"{folder} holds describe.csv")
    return CONVERGED
