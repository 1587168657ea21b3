"""Real tables, divided between sites in honest ways, and the faults that are put into them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

Sites = list[pd.DataFrame]
Random = np.random.Generator

#: The mean number of rows at a site is one of these, if the table has enough.
_SITE_ROWS = (30, 100, 400)
_FEWEST_ROWS = 12
_YEAR_COLUMNS = ("year", "born")
_HEART_COLUMNS = "age sex cp bp chol fbs ecg pulse angina peak slope vessels thal disease"
_ADULT_COLUMNS = (
    "age work weight school years married job role race sex gain loss hours country income"
)


@dataclass
class DataSet:
    """A table without known faults, and the model that is fitted to it."""

    name: str
    frame: pd.DataFrame
    target: str
    #: The columns whose values could be sites, such as a hospital or an island.
    site_columns: list[str]
    kind: str = "linear"
    positive: str | None = None
    exposure: str | None = None

    @property
    def words(self) -> list[str]:
        """The recipe's keys."""
        words = [f"data.target={self.target}", f"model.kind={self.kind}"]
        if self.positive:
            words.append(f"data.positive=['{self.positive}']")
        if self.exposure:
            words.append(f"model.exposure={self.exposure}")
        return words

    @property
    def outcome_columns(self) -> list[str]:
        return [self.target, self.exposure] if self.exposure else [self.target]

    @property
    def features(self) -> pd.DataFrame:
        return self.frame.drop(columns=self.outcome_columns)


def _stack(paths: Sequence[Path], column: str, **options: object) -> pd.DataFrame:
    frames = [pd.read_csv(path, **options).assign(**{column: path.stem}) for path in paths]
    return pd.concat(frames, ignore_index=True)


def _with_birth_year(frame: pd.DataFrame) -> pd.DataFrame:
    """Few of the tables have a year, so those with an age get one, as if they were from 2024."""
    return frame.assign(born=2024 - frame.age)


def tuning_sets(data: Path) -> list[DataSet]:
    """Read the tables on which the rules and their constants were chosen."""
    hospitals = sorted(data.glob("heart/processed.*.data"))
    heart = _stack(hospitals, "hospital", names=_HEART_COLUMNS.split(), na_values="?")
    heart[["chol", "bp"]] = heart[["chol", "bp"]].replace(0, np.nan)  # these zeros are true faults
    adult = pd.read_csv(
        data / "adult/adult.data",
        names=_ADULT_COLUMNS.split(),
        skipinitialspace=True,
        na_values="?",
    )
    housing = pd.read_csv(data / "housing/housing.csv")
    penguins = pd.read_csv(data / "penguins/penguins.csv").dropna(subset="sex")
    insurance = pd.read_csv(data / "counts/insurance.csv").drop(columns="rownames")
    letter = pd.read_csv(data / "letter/letter-recognition.data", header=None).add_prefix("x")
    wine = _stack(sorted(data.glob("wine/*.csv")), "colour", sep=";")
    bike = pd.read_csv(data / "bike/hour.csv").drop(columns=["instant", "dteday"])
    bike = bike.assign(year=2011 + bike.pop("yr"), hours=1)
    quine = pd.read_csv(data / "counts/quine.csv").drop(columns="rownames").assign(pupils=1)
    lung = pd.read_csv(data / "survival/lung.csv")
    rossi = pd.read_csv(data / "survival/rossi.csv")
    rossi["arrest"] = rossi.arrest.map({0: "free", 1: "arrested"})
    adult_sites = ["race", "work", "country", "job"]
    bike_sites = ["season", "year", "mnth", "weathersit"]
    return [
        DataSet("heart", heart, "disease", ["hospital"]),
        DataSet("adult", _with_birth_year(adult), "income", adult_sites, "logistic", ">50K"),
        DataSet("housing", housing, "median_house_value", ["ocean_proximity"]),
        DataSet("penguins", penguins, "sex", ["island", "species", "year"], "logistic", "male"),
        DataSet("insurance", insurance, "Claims", ["District"], "poisson", exposure="Holders"),
        DataSet("letter", letter, "x16", ["x0"]),
        DataSet("wine", wine, "quality", ["colour"]),
        DataSet("bike", bike, "cnt", bike_sites, "poisson", exposure="hours"),
        DataSet("quine", quine, "Days", ["Age", "Eth"], "poisson", exposure="pupils"),
        DataSet("lung", _with_birth_year(lung), "time", ["inst"]),
        DataSet("rossi", _with_birth_year(rossi), "arrest", ["race"], "logistic", "arrested"),
    ]


def other_sets(data: Path) -> list[DataSet]:
    """Take tables that come with statsmodels. Choose no rule by them, or they test nothing."""
    from statsmodels import datasets  # which no other benchmark needs

    def frame_of(name: str) -> pd.DataFrame:
        return getattr(datasets, name).load_pandas().data

    election = _with_birth_year(frame_of("anes96"))
    election["vote"] = election.vote.map({0: "Clinton", 1: "Dole"})
    travel = frame_of("modechoice").drop(columns="individual")
    travel["mode"] = travel["mode"].map({1: "plane", 2: "train", 3: "coach", 4: "private car"})
    visits = frame_of("randhie").assign(years=1)
    return [
        DataSet("fair", frame_of("fair"), "affairs", ["occupation", "religious"]),
        DataSet("anes96", election, "vote", ["educ", "PID"], "logistic", "Dole"),
        DataSet("randhie", visits, "mdvis", ["lncoins", "idp"], "poisson", exposure="years"),
        DataSet("modechoice", travel, "choice", ["psize"]),
        DataSet("grunfeld", frame_of("grunfeld"), "invest", ["firm"]),
    ]


# Honest splits. Each returns None if the table cannot be divided in its way.


def _pick(rng: Random, choices: Sequence):
    return choices[rng.integers(len(choices))]


def _sample(frame: pd.DataFrame, rows: int, rng: Random) -> pd.DataFrame:
    return frame.sample(min(rows, len(frame)), random_state=rng)


def _cut(frame: pd.DataFrame, weights: np.ndarray) -> Sites | None:
    """Cut a table in order. Rows beyond each site's fewest are shared out by the weights."""
    spare = len(frame) - _FEWEST_ROWS * len(weights)
    if spare < 0:
        return None
    sizes = _FEWEST_ROWS + (spare * weights / weights.sum()).astype(int)
    return [frame[end - size : end] for size, end in zip(sizes, sizes.cumsum(), strict=True)]


def _shuffled(data: DataSet, count: int, rng: Random) -> Sites | None:
    return _cut(_sample(data.frame, count * _pick(rng, _SITE_ROWS), rng), np.ones(count))


def _uneven(data: DataSet, count: int, rng: Random) -> Sites | None:
    weights = rng.permutation(np.geomspace(1, 50, count))
    return _cut(_sample(data.frame, count * _pick(rng, _SITE_ROWS), rng), weights)


def _by_site_column(data: DataSet, count: int, rng: Random) -> Sites | None:
    groups = data.frame.groupby(_pick(rng, data.site_columns))
    sites = [site for _, site in groups if len(site) >= _FEWEST_ROWS]
    if len(sites) < count:
        return None
    rows = _pick(rng, _SITE_ROWS)
    return [_sample(sites[at], rows, rng) for at in rng.permutation(len(sites))[:count]]


def _sorted(data: DataSet, count: int, rng: Random) -> Sites | None:
    frame = _sample(data.frame, count * _pick(rng, _SITE_ROWS), rng)
    return _cut(frame.sort_values(_pick(rng, frame.columns), kind="stable"), np.ones(count))


def _larger_districts(data: DataSet, count: int, rng: Random) -> Sites | None:
    """Make each row the sum of a few rows' counts and exposures, and at one site of many rows'."""
    sites = _shuffled(data, count, rng)
    if sites is None or data.exposure is None:
        return None
    summed = data.outcome_columns
    pool = data.frame[summed].to_numpy()
    factors = np.ones(count, dtype=int)
    factors[rng.integers(count)] = _pick(rng, (10, 30, 100))
    for at, factor in enumerate(factors):
        sizes = factor * rng.integers(1, 5, len(sites[at]))
        sites[at] = sites[at].copy()
        sites[at][summed] = [rng.choice(pool, size).sum(axis=0) for size in sizes]
    return sites


SPLITS = {
    "Shuffled": _shuffled,
    "Shuffled, with uneven sizes": _uneven,
    "By a column that could be the site": _by_site_column,
    "Sorted by a column": _sorted,
    "One site has larger districts": _larger_districts,
}


# The columns into which a fault can be put.


def _numbers(data: DataSet) -> list[str]:
    numeric = data.features.select_dtypes("number")
    return [name for name in numeric if name not in _YEAR_COLUMNS]


def _measurements(data: DataSet) -> list[str]:
    return [name for name in _numbers(data) if data.frame[name].nunique() > 20]


def _positive_measurements(data: DataSet) -> list[str]:
    return [name for name in _measurements(data) if data.frame[name].min() > 0]


def _small_numbers(data: DataSet) -> list[str]:
    return [name for name in _numbers(data) if data.frame[name].abs().max() < 90]


def _flags(data: DataSet) -> list[str]:
    return [name for name in _numbers(data) if set(data.frame[name].dropna()) == {0, 1}]


def _years(data: DataSet) -> list[str]:
    return [name for name in _YEAR_COLUMNS if name in data.frame]


def _texts(data: DataSet) -> list[str]:
    texts = data.features.select_dtypes(exclude="number")
    return [name for name in texts if name not in ("hospital", "colour")]


def _named_texts(data: DataSet) -> list[str]:
    return [name for name in _texts(data) if data.frame[name].dropna().str.len().min() > 3]


def _counts(data: DataSet) -> list[str]:
    return data.outcome_columns if data.exposure else []


def _labels(data: DataSet) -> list[str]:
    return [data.target] if data.positive else []


# The faults. Each takes a site's column and the whole table's, and returns the site's, spoilt.


def _some_rows(cells: pd.Series, rng: Random) -> np.ndarray:
    """Choose 3%, 10% or 30% of the rows, and two at least."""
    count = max(2, round(len(cells) * _pick(rng, (0.03, 0.1, 0.3))))
    return rng.permutation(len(cells)) < count


def _scale(factors: Sequence[float], cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    return cells * _pick(rng, factors)


def _free_codes(choices: Sequence[tuple], whole: pd.Series, rng: Random) -> tuple:
    """Choose one of the first three sets of codes that no true value could be taken for."""
    low, high = whole.min(), whole.max()
    free = [codes for codes in choices if not any(low <= code <= high for code in codes)]
    return _pick(rng, free[:3])


def _code(choices: Sequence[tuple], cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    codes = np.array(_free_codes(choices, whole, rng))
    is_coded = _some_rows(cells, rng)
    return cells.mask(is_coded, codes[is_coded.cumsum() % len(codes)])


def _only_code(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    (code,) = _free_codes(_LONG_CODES, whole, rng)
    return pd.Series(code, cells.index)


def _add_one(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    return cells + 1


def _total_in_last_row(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    return cells.mask(np.arange(len(cells)) == len(cells) - 1, cells.iloc[:-1].sum())


def _dates(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    days = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(3000, size=len(cells)), "D")
    return pd.Series(days.strftime("%Y%m%d").astype(int), cells.index)


def _two_digits(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    return cells % 100


def _some_two_digits(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    return cells.mask(_some_rows(cells, rng), cells % 100)


def _abbreviate(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    return cells.replace({name: name[:2] for name in cells.mode()[:1]})


def _rename_all(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    names = whole.dropna().unique()
    return cells.map({name: "".join(rng.choice(list("bcdghkqwz"), 6)) for name in names})


def _rename_one(cells: pd.Series, whole: pd.Series, rng: Random) -> pd.Series:
    return cells.replace(dict.fromkeys(cells.mode()[:1], "another"))


_LONG_CODES = [(999,), (-999,), (9999,), (99999,), (-9999,), (9999999,)]
_SHORT_CODES = [(9,), (-1,), (99,), (-9,), (-99,)]
_CODE_PAIRS = [(7, 9), (-8, -9), (98, 99), (998, 999), (-9, 999), (9998, 9999), (-998, -999)]
_ODD_CODES = [(1000,), (-100,), (555,), (100_000,), (-1000,)]


@dataclass
class Fault:
    """A kind of mistake in one column."""

    #: The name of the `Cause` that a fitting warning has.
    cause: str
    columns: Callable[[DataSet], list[str]]
    spoil: Callable[[pd.Series, pd.Series, Random], pd.Series]
    #: The share of the sites that make it. It is always made by one at least.
    share_of_sites: float = 0


FAULTS = {
    "A unit, 100 or 1,000 times": Fault("UNIT", _measurements, partial(_scale, (0.001, 100, 1000))),
    "That unit at half of the sites": Fault("UNIT", _measurements, partial(_scale, (1000,)), 0.5),
    "A unit, 10 or 12 times": Fault("UNIT", _measurements, partial(_scale, (0.1, 10, 12))),
    "Pounds or inches": Fault("UNIT", _measurements, partial(_scale, (2.205, 1 / 2.54))),
    "A count or exposure, 1,000 times": Fault("UNIT", _counts, partial(_scale, (1000,))),
    "A code such as 999": Fault("CODE", _numbers, partial(_code, _LONG_CODES)),
    "That code at every site": Fault("CODE", _numbers, partial(_code, _LONG_CODES), 1),
    "That code in all of a site's rows": Fault("CODE", _numbers, _only_code),
    "A code such as 9, 99 or -1": Fault("CODE", _small_numbers, partial(_code, _SHORT_CODES)),
    "Two codes": Fault("CODE", _numbers, partial(_code, _CODE_PAIRS)),
    "An unusual code, such as 555": Fault("CODE", _numbers, partial(_code, _ODD_CODES)),
    "Zero for missing": Fault("ZERO", _positive_measurements, partial(_code, [(0,)])),
    "1/2 for 0/1": Fault("CODING", _flags, _add_one),
    "A totals row": Fault("TOTALS", _measurements, _total_in_last_row),
    "Dates as numbers": Fault("DATE", _measurements, _dates),
    "Years of two digits": Fault("YEAR", _years, _two_digits),
    "Years of two digits in some rows": Fault("YEAR", _years, _some_two_digits),
    "A level abbreviated": Fault("LEVELS", _named_texts, _abbreviate),
    "A level renamed": Fault("LEVELS", _texts, _rename_one),
    "All levels renamed": Fault("LEVELS", _texts, _rename_all),
    "All levels renamed at half of the sites": Fault("LEVELS", _texts, _rename_all, 0.5),
    "The labels renamed": Fault("POSITIVE", _labels, _rename_all),
}


@dataclass
class Spoilt:
    """One column with a fault in it."""

    fault: str
    column: str
    #: The sites that have the fault, and every site's cells.
    culprits: list[int]
    cells: list[pd.Series]


def put_in(name: str, data: DataSet, column: str, sites: Sites, rng: Random) -> Spoilt | None:
    """Spoil a column, or return None if the fault changes nothing at a site that makes it."""
    fault = FAULTS[name]
    count = max(1, int(fault.share_of_sites * len(sites)))
    # If the sites divide evenly, nothing shows which half is right, and agent 0 is believed.
    first = 1 if 2 * count == len(sites) else 0
    culprits = sorted(rng.permutation(range(first, len(sites)))[:count].tolist())
    seed = rng.integers(2**32)  # so that all the culprits make the same mistake
    cells = [site[column] for site in sites]
    for at in culprits:
        cells[at] = fault.spoil(cells[at], data.frame[column], np.random.default_rng(seed))
        if cells[at].equals(sites[at][column]):
            return None
    return Spoilt(name, column, culprits, cells)


@dataclass
class Draw:
    """One honest split of a table, and each fault that can be put into it."""

    split: str
    sites: Sites
    faults: list[Spoilt]


def draw(data: DataSet, site_count: int, seed: int, repeats: int) -> Iterator[Draw]:
    """Split a table in each way, several times. The same arguments give the same draws."""
    columns_by_fault = {name: fault.columns(data) for name, fault in FAULTS.items()}
    for (position, split), repeat in product(enumerate(SPLITS), range(repeats)):
        rng = np.random.default_rng([seed, site_count, position, repeat, *data.name.encode()])
        sites = SPLITS[split](data, site_count, rng)
        if sites is None:
            continue
        faults = [
            put_in(name, data, _pick(rng, columns), sites, rng)
            for name, columns in columns_by_fault.items()
            if columns
        ]
        yield Draw(split, sites, [spoilt for spoilt in faults if spoilt])
