"""`fedcons describe` at one agent."""

from dataclasses import replace

from fedcons.analysis.description import HEADINGS, describe
from fedcons.cli.status import CONVERGED
from fedcons.errors import InputError
from fedcons.recipe.schema import Recipe
from fedcons.report import console, summary
from fedcons.saved import run_folder
from fedcons.saved.sheets import save_csv
from fedcons.training.context import RunContext
from fedcons.training.site import read_site
from fedcons.training.whole_table import roles_of


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    if recipe.coupled:
        raise InputError(f"{recipe.data.dataset} has no table to describe")
    network, data = context.network, replace(recipe.data, test=None)
    roles = roles_of(recipe)
    with network.together():
        table, _ = read_site(data, roles, recipe.seed, network.rank, network.size)
    rows, lines = describe(network, table, roles)
    console.say(summary.agents_line(network.size, network.graph.name, f"{rows:,} rows"), "")
    summary.show_description(lines, rows)
    folder, writes = run_folder.claim(network, context.location, resume=True)
    with network.together():
        if writes:
            columns = {name: [line[at] for line in lines] for at, name in enumerate(HEADINGS)}
            save_csv(folder / "describe.csv", columns)
    console.say("", f"{folder} holds describe.csv")
    return CONVERGED
