"""How a recipe reads its files, and the one table that an experiment divides between its agents.

The launcher uses this module, so it needs no torch.
"""

from fedcons.data.datasets import load_dataset
from fedcons.data.disclosure.limits import Limits
from fedcons.data.read import read_file
from fedcons.data.roles import Roles
from fedcons.data.split import count_groups
from fedcons.data.table import Reading, Rows
from fedcons.errors import InputError
from fedcons.models.losses import KINDS
from fedcons.network.launcher import MAX_AGENTS
from fedcons.recipe.schema import Data, Recipe


def _limits_of(recipe: Recipe) -> Limits:
    """Only a site of a study has limits."""
    if not recipe.sites:
        return Limits()
    site = recipe.site
    return Limits(site.min_rows, site.min_count, site.max_terms_per_row, site.columns)


def roles_of(recipe: Recipe) -> Roles:
    """Collect what the recipe's `data` and `model` sections say of the columns."""
    data = recipe.data
    model = recipe.model
    rule = KINDS[model.kind]
    roles = Roles(
        rule=rule,
        target=data.target,
        positive=data.positive,
        sample_weight=data.sample_weight,
        drop=data.drop,
        categorical=data.categorical,
        numeric=data.numeric,
        time=data.time,
        exposure=model.exposure,
        offset=model.offset,
        missing=data.missing,
        reference=data.reference,
        levels=data.levels,
        min_count=data.min_count,
        standardize=data.standardize,
        intercept=model.intercept and not rule.has_follow_up_time,  # a Cox model has none
        l2=model.l2,
        inference=model.inference,
        folds=recipe.cv.folds,
        limits=_limits_of(recipe),
    )
    if isinstance(data.missing_values, dict):
        roles.with_missing_codes = list(data.missing_values)
    if model.formula is not None:
        from fedcons.data.formula.parsing import parse

        formula = parse(model.formula)
        roles.formula = formula
        roles.target = formula.target or roles.target
        roles.intercept = roles.intercept and formula.intercept
    return roles


def reading_of(data: Data, roles: Roles) -> Reading:
    """Collect what the recipe knows of its files that they cannot say about themselves."""
    extras = list(roles.extras.values())
    in_formula = roles.formula.columns if roles.formula else []
    mentioned = [roles.target, *extras, *data.drop, *roles.as_levels, *data.numeric, *in_formula]

    # A dropped column must still be read if it has another role, such as that in `by:<column>`.
    _, _, split_column = data.split.partition(":")
    needed = {str(name).casefold() for name in (roles.target, *extras, split_column)}
    unread = [name for name in data.drop if str(name).casefold() not in needed]

    numeric = [*data.numeric, *extras]
    if not roles.target_has_levels:
        numeric.append(roles.target)

    return Reading(
        encoding=data.encoding,
        header=data.header,
        decimal=data.decimal,
        names=tuple(name for name in mentioned if isinstance(name, str)),
        may_be_levels=(roles.target, *roles.as_levels),
        drop=tuple(unread),
        missing=data.missing_values,
        numeric=tuple(numeric),
        rules=roles.rules,
    )


def read_whole(data: Data, roles: Roles, seed: int) -> Rows:
    """Read all the rows of `data.dataset` or `data.file`."""
    reading = reading_of(data, roles)
    if data.dataset:
        return load_dataset(data.dataset, data.rows, data.features, seed, reading)
    return read_file(str(data.file), reading)


def agents_by_value(recipe: Recipe) -> int:
    """Count the agents that `data.split=by:<column>` makes, one for each value of the column."""
    data = recipe.data
    count = count_groups(read_whole(data, roles_of(recipe), recipe.seed), data.split)
    if count > MAX_AGENTS:
        raise InputError(
            f"data.split={data.split} makes {count:,} agents, over the limit of "
            f"{MAX_AGENTS:,}; use sorted:<column>"
        )
    return count
