"""`fedcons train` at one agent."""

from fedcons.cli.status import CONVERGED, NOT_CONVERGED, SIGNALLED
from fedcons.recipe.schema import Recipe
from fedcons.report import console
from fedcons.training.checkpointing import Interrupted
from fedcons.training.context import RunContext
from fedcons.training.run import train


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    """Train, and return the exit status."""
    try:
        converged = train(recipe, context)
    except Interrupted as interruption:
        console.complain(interruption)
        return SIGNALLED + interruption.signal_number
    return CONVERGED if converged else NOT_CONVERGED
