"""Running the start of `train` at one site of a study, alone, to meet its refusals early."""

import contextlib
from dataclasses import replace

from fedcons import notes
from fedcons.errors import ConvergenceError, InputError
from fedcons.network.audit import Audit
from fedcons.network.exchange import Network
from fedcons.network.masking.masks import Masks
from fedcons.network.study import FEWEST_MASKED, TOO_FEW_TO_MASK, Safeguards
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Recipe
from fedcons.solving.solver import Solver
from fedcons.training.run import make_model_task, require_consent


def rehearse(recipe: Recipe, name: str) -> list[str]:
    """Prepare this site's rows and take one step, on a network that has no links.

    It raises what `train` would, and warns of a fault that the other sites' rows may mend. Returns
    the reasons why masks would not cover the run.
    """
    safeguards = Safeguards(
        masks=Masks(),
        objectors=[] if recipe.site.allow_unmasked else [name],
        min_count=recipe.site.min_count,
        audit=Audit(None, [name], rank=0),
        exceptions=[],
    )
    network = Network(None, study=safeguards)
    if len(recipe.sites or ()) < FEWEST_MASKED:
        network.unmask(TOO_FEW_TO_MASK)
    require_consent(network, recipe)
    try:
        task = make_model_task(network, recipe)
        with notes.muted(), contextlib.suppress(ConvergenceError):
            method = Method.from_section(recipe.optimizer)
            Solver(task, method, replace(recipe.stop, max_steps=1)).run()
    except InputError as error:
        if not error.is_pooled:
            raise
        notes.own(
            f"{error}. That is judged from this file alone, and the other sites' rows may mend it. "
            "What train checks after it has not been checked"
        )
    return safeguards.exceptions
