"""What screening can find at a site, and which site is named when two camps disagree."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from fedcons.data.agreement.vocabulary import CASTING_VOTE
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Fewer values than this show nothing.
MIN_VALUES = 10


class Cause(Enum):
    """A likely mistake. Its name is what is sent, and its value is the warning for a column."""

    TOTALS = "seems to have a row of totals in {}; delete that row"
    CODE = (
        "seems to have a code for missing, such as -999, in {}; list that column's codes under "
        "data.missing_values"
    )
    ZERO = (
        "has zeros in {} that seem to mean missing, since most sites have none; list 0 for that "
        "column under data.missing_values"
    )
    YEAR = "seems to have years of two digits in {}; write all four"
    DATE = "seems to have dates typed as numbers in {}; derive a duration, or drop the column"
    UNIT = "seems to have another unit or scale for {} than the other sites; convert it"
    CODING = "seems to code {} otherwise than the other sites, as 1/2 against 0/1; recode it"
    LEVELS = "has levels of {} that seem to be other sites' under other names; spell them alike"
    POSITIVE = "has no row of data.positive in {}, and may spell it otherwise; list every spelling"


class Finding(NamedTuple):
    """A likely mistake that this site found in one of its own columns."""

    column: str
    cause: Cause
    #: What only this site hears, since it may quote values.
    detail: str = ""


def outvoted(network: Network, sides: np.ndarray) -> np.ndarray:
    """Return, for each column, whether this site is in the smaller of two camps, or the only one.

    Its side is below or above 0 if it disagrees with other sites, as by having smaller or larger
    values, and otherwise 0. In a tie, agent 0's side is taken to be right.
    """
    weight = CASTING_VOTE if network.rank == 0 else 1
    smaller, larger = network.sum(
        Purpose.SCREENING, np.where(sides < 0, weight, 0), np.where(sides > 0, weight, 0)
    )
    own_camp = np.where(sides > 0, larger, smaller)
    other_camp = np.where(sides > 0, smaller, larger)
    return (sides != 0) & ((own_camp <= other_camp) | (other_camp == 0))
