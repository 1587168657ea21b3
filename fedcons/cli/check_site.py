"""`fedcons check` at a site of a study: what it is asked to do, and the most that can leave it."""

import json
from dataclasses import dataclass, replace

from fedcons import notes
from fedcons.cli.check import DataOutline, name_lines, purposes_of, show_list
from fedcons.cli.status import CONVERGED
from fedcons.data.disclosure.names import Names, names_that_may_leave
from fedcons.data.rows import target_name, target_table, with_target
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.errors import InputError, Refusal
from fedcons.network.study import FEWEST_MASKED, OPEN
from fedcons.recipe.schema import Recipe, common_settings
from fedcons.report import console
from fedcons.training.approval import parts_to_approve, require_approval
from fedcons.training.joining import Roster, study_fingerprint
from fedcons.training.reading import roles_of
from fedcons.training.rehearsal import rehearse
from fedcons.training.site import read_site

#: What a site that is alone calls itself, whatever its number in the study.
_ALONE = "agent 0"


@dataclass
class _Survey:
    """What one reading of the site's file has shown."""

    rows: int
    outline: DataOutline
    target: str
    names: Names
    #: The recipe, without what only another site's file could satisfy.
    recipe_alone: Recipe


def check_offline(recipe: Recipe, roster: Roster) -> int:
    """Check one site of a study without sending anything, and return the exit status."""
    _show_study(recipe, roster)
    name = roster.names[roster.rank]
    try:
        with notes.heard_by(_warn_as_this_site):
            survey = _survey(recipe, roster)
            exceptions = rehearse(survey.recipe_alone, name)
    except Refusal as refusal:
        raise InputError(str(refusal).removeprefix(f"{_ALONE}: ")) from None
    purposes = purposes_of(recipe, survey.outline)

    neighbours = ", ".join(roster.names[peer] for peer in roster.graph.neighbours[roster.rank])
    heading = f"the most that would leave {name} (neighbours: {neighbours})"
    unmasked = [purpose for purpose in purposes if purpose in OPEN]
    show_list(f"{heading}, encrypted but not masked", unmasked, _name_lines(survey))

    if len(roster.sites) < FEWEST_MASKED:
        heading = "and what the other site can work out"
    else:
        heading = "and masked, so that others learn only the total over all sites"
    masked = [purpose for purpose in purposes if purpose not in OPEN]
    show_list(heading, masked, [f"its rows: {survey.rows:,}"])

    for reason in exceptions:
        console.say("", f"but masks would not cover it all, since {reason}")
    if recipe.site.allow_unmasked:
        console.say("", "site.allow_unmasked lets neighbours see this site's own model and Hessian")
    console.say("", "nothing was sent")
    require_approval(recipe, recipe.site.min_count)
    return CONVERGED


def _show_study(recipe: Recipe, roster: Roster) -> None:
    """Print the sites, and each shared setting that is not the default."""
    sites = [
        [
            site.name,
            site.address or "dials out",
            f"{site.certificate.own.not_valid_after_utc:%Y-%m-%d}",
            site.certificate.fingerprint,
        ]
        for site in roster.sites
    ]
    console.table(["site", "address", "expires", "certificate's fingerprint"], sites, left=4)

    console.say("", "the study asks for")
    defaults = common_settings(Recipe())
    for key, value in common_settings(recipe).items():
        if key != "sites" and (value != defaults.get(key) or key in ("model.kind", "data.target")):
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            console.say(f"  {key} = {text}")
    parts = parts_to_approve(recipe.model)
    if parts:
        heading = "counting rows cannot vouch for these parts, so they need site.approve"
        console.say("", heading, *(f"  {part}" for part in parts))
    console.say(
        "",
        f"the study's fingerprint is {study_fingerprint(recipe, roster)}",
        "confirm it with every other site, by another route than the one that brought the file",
    )


def _survey(recipe: Recipe, roster: Roster) -> _Survey:
    roles = roles_of(recipe)
    with notes.muted():  # the rehearsal reads the file again, and gives its warnings
        rows = read_site(recipe.data, roles, recipe.seed, roster.rank, len(roster.sites)).training
        target = target_name(rows, roles.target)
        rows = with_target(rows, target, roles)
    table = target_table(rows)

    # A position counts in the first site's file, whose columns may be in another order.
    is_uncertain = isinstance(roles.target, int) and roster.rank > 0 and isinstance(rows, Table)
    is_uncertain = is_uncertain and table.has_header
    if is_uncertain:
        notes.own(
            f"data.target is a position in {roster.names[0]}'s file. This check takes it to be "
            f"{quote(target)}. If it is another column, that one's values may leave as classes"
        )
    # Another site may have a column to drop, or a reference level, that this one lacks.
    drop = [column for column in roles.drop if table is not rows or table.present([column])]
    names = names_that_may_leave(rows, replace(roles, drop=drop), target, is_uncertain)
    # A text column that is nearly unique here is no identifier if it is not so at the others.
    categorical = [*roles.categorical, *roles.reference]
    categorical += [
        column for column, levels in names.levels.items() if levels and column != target
    ]
    data = replace(recipe.data, drop=drop, categorical=categorical, reference={})

    outline = DataOutline(
        is_table=isinstance(rows, Table),
        indexed=not isinstance(rows, Table) and rows.is_libsvm,
        may_be_binary=roles.rule.classifies,
    )
    return _Survey(len(rows), outline, target, names, replace(recipe, data=data))


def _name_lines(survey: _Survey) -> list[str]:
    names = survey.names
    groups = {"the names of the columns": names.columns}
    groups[f"the classes of {quote(survey.target)}"] = names.classes
    for column, unit in names.units.items():
        groups[f"the unit of {quote(column)}"] = [unit]
    for column, levels in names.levels.items():
        groups[f"the levels of {quote(column)}"] = levels
    for column, numbers in names.numbers.items():
        groups[f"if another site has codes in {quote(column)}, these as levels"] = numbers
    lines = name_lines(groups)
    if any(names.numbers.values()):
        lines.append("a column that the study lists in data.numeric never leaves as levels")
    return lines


def _warn_as_this_site(note: notes.Note, own: bool) -> None:
    message = note.message.removeprefix(f"{_ALONE}: ").replace(_ALONE, "this site")
    console.complain(f"warning: {message}")
