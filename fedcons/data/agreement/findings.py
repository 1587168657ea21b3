"""What screening can find at a site."""

from enum import Enum
from typing import NamedTuple

#: Fewer values than this show nothing.
MIN_VALUES = 10


class Cause(Enum):
    """A likely mistake. Its name is what is sent, and its value is the warning for a column."""

    TOTALS = "seems to have a row of totals in {}; delete that row"
    CODE = "seems to have a code for missing, such as -999, in {}; list it in data.missing_values"
    ZERO = "has zeros in {} that seem to mean missing, since other sites have none; blank them"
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
