"""In a study, errors and warnings give a site's name where they would give an agent's rank.

Messages are written with ranks, and pass between sites in that form. They get their names here.
"""

import logging
import re
from collections.abc import Sequence

_RANK = r"\d{1,4}\b(?!\.\d)"
_MENTION = re.compile(rf"\b[Aa]gent ({_RANK})|\b[Aa]gents ({_RANK}(?:(?:, | and ){_RANK})+)")

_names: list[str] = []


def use_site_names(names: Sequence[str]) -> None:
    """Give the sites' names by rank, or none once the study is over."""
    _names[:] = names
    logging.getLogger("fedcons").addFilter(_name_sites_in_record)


def with_site_names(text: str) -> str:
    """Turn "agent 1" into "south", and "agents 0 and 2" into "north and west"."""
    return _MENTION.sub(_named, text) if _names else text


def _named(mention: re.Match[str]) -> str:
    ranks = mention[1] or mention[2]
    if any(int(rank) >= len(_names) for rank in re.findall(r"\d+", ranks)):
        return mention[0]
    return re.sub(r"\d+", lambda rank: _names[int(rank[0])], ranks)


def _name_sites_in_record(record: logging.LogRecord) -> bool:
    if _names:
        record.msg, record.args = with_site_names(record.getMessage()), None
    return True
