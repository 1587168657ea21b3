"""What a study may do only if every site has read it, and says so by `site.approve`."""

from fedcons.data.spelling import quote
from fedcons.errors import InputError
from fedcons.recipe.schema import Model, Recipe
from fedcons.training.joining import Roster, study_fingerprint

#: With weights further apart, a total over both classes shows the heavier one's few rows.
_WIDEST_CLASS_WEIGHTS = 100


def parts_to_approve(model: Model) -> list[str]:
    """List the parts of a model that could show rows, however many stand behind each total."""
    parts = []
    if model.formula is not None:
        from fedcons.data.formula.parsing import parse  # only a run with a formula loads these
        from fedcons.data.formula.vouching import unvouched_parts

        parts += [
            f"{quote(part)} in model.formula" for part in unvouched_parts(parse(model.formula))
        ]
    if model.loss_name == "hinge":
        parts.append("model.loss=hinge, which unlike squared_hinge shows rows on the margin")
    if isinstance(model.class_weight, dict):
        weights = [1, *model.class_weight.values()]  # a class that is not named weighs 1
        if max(weights) > _WIDEST_CLASS_WEIGHTS * min(weights):
            parts.append(f"model.class_weight, which spans more than {_WIDEST_CLASS_WEIGHTS} times")
    return parts


def require_approval(recipe: Recipe, min_count: int) -> None:
    """Refuse if this site has approved another study, or has yet to approve this one.

    Sites that have all set site.min_count=1 count nothing, and so need no approval.
    """
    approved = recipe.site.approve
    if approved is not None and approved != study_fingerprint(recipe, Roster.of(recipe)):
        raise InputError(
            f"site.approve, {quote(approved)}, is not this study's fingerprint; if the study has "
            "changed, read it again with `fedcons check`",
            public="this site's site.approve is not this study's fingerprint",
        )
    parts = parts_to_approve(recipe.model) if approved is None and min_count > 1 else []
    if parts:
        others = ", and other parts" if len(parts) > 1 else ""
        raise InputError(
            f"counting rows cannot vouch for {parts[0]}{others}. Change that, or have each site "
            "read the study with `fedcons check` and set site.approve to its fingerprint"
        )
