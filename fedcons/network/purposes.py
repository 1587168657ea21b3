"""Why a message is sent. Nothing leaves an agent without one of these.

`fedcons check` prints the values, and a test holds docs/privacy.md to the names.
"""

from enum import Enum


class Purpose(Enum):
    """A kind of message. Its value says what an agent gives away in one."""

    SETTINGS = "its version of fedcons, and a hash of its settings; if those differ, the settings"
    CONTROL = "that it is ready, its seconds and bytes, and its checkpoints' steps"
    REFUSAL = "if it refuses its input: the file's path, the column and the fault, but no value"
    COLUMNS = "its columns' names, types and units, and whether any can be read in two ways"
    INDICES = "which LIBSVM indices it uses, if there are very many to choose from"
    CARDINALITY = "the number of levels and of filled cells in each text column"
    LEVELS = "the names of its levels"
    SPELLINGS = (
        "which spelling it uses, of a name that sites spell in several ways, and the order and "
        "codes that its file gives the levels"
    )
    CLASSES = "the names of its classes"
    COUNTS = (
        "the rows behind each class, level, term, pair of terms, part of a formula, fold and "
        "held-out set"
    )
    SKETCH = "each term's values times random numbers, summed, to find rows that stand alone"
    TARGET = "the size of each class or the target's sum, and what kind of labels it has"
    MOMENTS = "its rows and dropped rows, and each numeric column's gaps, sum and sum of squares"
    SCREENING = (
        "each level's rows and whether it has any, each numeric column's zeros, codes, form and "
        "sums of logs, and the sums of a count and its exposure"
    )
    FINDINGS = (
        "the columns in which it seems to differ from the rest, and checksums of its rows and of "
        "the target's value labels, which masks blind"
    )
    TEST_FILE = "a hash of its test file, which masks blind"
    PARAMETERS = "its weight, checksums of its parameters, and those that differ between agents"
    COMMON_MODEL = (
        "weights that all are to go on from: its first ones, or the model that it hands on"
    )
    MEMBERSHIP = "under min_agents, its weight, which model it holds, and its keys for the masks"
    MODEL = "its current model or multipliers, its objective, and the method's other state"
    DERIVATIVES = "its loss, gradient and Hessian, which show how many rows have each level"
    STEP = "a few numbers that set the step size"
    CONSTRAINTS = "its shares of the coupled constraints, and their scales"
    SOLUTION = "its own variables, for solution.json"
    METRICS = "sums of errors"
    HISTOGRAM = "a histogram of scores for each of two classes"
    INFERENCE = "its likelihood at the fit, and for robust errors its summed squared gradients"
    FOLDS = "for each fold, which classes the other folds hold, and its held-out loss"
    POOLED = "what its own script passes to all_reduce, and those totals to an agent that returns"
    BASELINE = "its held-out scores, with the shared model and with its own"

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")
