"""`fedcons train` at one agent."""

from fedcons.cli.status import CONVERGED, NOT_CONVERGED
from fedcons.recipe.schema import Recipe
from fedcons.report import console
from fedcons.training.checkpointing import Interrupted
from fedcons.training.context import RunContext
from fedcons.training.run import train


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    try:
        return CONVERGED if train(recipe, context) else NOT_CONVERGED
    except Interrupted as stop:
        console.complain(stop)
        return 128 + stop.signal_number
