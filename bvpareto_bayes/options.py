"""The options of the fits, each declared once. The functions' signatures, the flags and the TOML keys follow."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypedDict

from bvpareto_bayes.errors import one_of
from bvpareto_bayes.support.docstrings import SHARED
from bvpareto_bayes.support.types import ByYear, Codes, Columns, PerColumn, PerValue, PriorChoices, Seed

Form = Literal[
    "names",
    "list",
    "integers",
    "numbers",
    "numbers or word",
    "pairs",
    "integer",
    "number",
    "text",
    "span",
    "switch",
    "table",
]


class Option(NamedTuple):
    """What an option means, and how it is written outside Python.

    Attributes
    ----------
    form
        The kind of its value in a flag or a TOML file; None if it is written in a way of its own.
    table
        The TOML table that holds it, if any does.
    words
        The words that may stand in place of numbers.
    aliases
        Its flags besides the one made of its name.
    python, shell
        What the help adds in each: how to write the value.
    """

    help: str
    form: Form | None
    table: str | None = None
    default: object = None
    metavar: str | None = None
    words: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    python: str = ""
    shell: str = ""


def _per_value(help: str, other: str, example: str) -> Option:
    python = f"Write ``{example}``, which names another column of the table; or give an array shaped like the data."
    return Option(help, "pairs", "data", metavar=f"COLUMN={other}", python=python)


class ReadOptions(TypedDict, total=False):
    """How to read a file. What is left out is found from its contents."""

    sep: Annotated[str | None, Option("The character between fields, or 'tab' or 'whitespace'.", "text")]
    decimal: Annotated[str | None, Option("The decimal mark.", "text", words=(".", ","))]
    thousands: Annotated[
        str | None,
        Option(
            "The mark between groups of digits. A point or a comma makes the other the decimal mark.",
            "text",
            words=(",", ".", " ", "'", "_"),
        ),
    ]
    encoding: Annotated[str | None, Option("The encoding of a text file, such as cp1251.", "text")]
    sheet: Annotated[
        str | int | None, Option("A workbook's sheet or a text file's [section], by name or position from 0.", "text")
    ]
    header: Annotated[
        bool | None, Option("Whether the table's first row holds names. If not, they are x1, x2 and so on.", "switch")
    ]
    skip_rows: Annotated[int | None, Option("The number of lines above the table, blank ones included.", "integer")]
    text: Annotated[str | None, Option("A column to keep as written, so that 007 is not 7, and NA is a code.", None)]
    na_values: Annotated["Codes | None", Option("Further codes for a missing value: a list, or by column.", None)]
    date_order: Annotated[
        str | None,
        Option(
            "dmy, mdy or ymd, for dates such as 01/02/03. Their columns are then given as dates.",
            "text",
            words=("ymd", "dmy", "mdy"),
        ),
    ]


class RecordOptions(TypedDict, total=False):
    """How each value was recorded."""

    censored: Annotated[
        "PerValue | None",
        _per_value(
            "Caps, or right-censoring: true where the value is only known to be larger.",
            "FLAG",
            '{"loss": "capped"}',
        ),
    ]
    caps: Annotated[
        "Codes | None",
        Option(
            "The levels at which values were cut off, such as policy limits: a value that equals one is censored. "
            "A list for all columns, or by column; 'none' says that equal values are real.",
            "pairs",
            "data",
            metavar="[COLUMN=]LEVEL",
            python='Write ``[500_000, 1_000_000]``, or ``{"loss": 500_000}``.',
        ),
    ]
    event: Annotated[
        "PerValue | None",
        _per_value(
            "The opposite of censored: true where the value was seen, as in R's Surv.", "FLAG", '{"months": "died"}'
        ),
    ]
    left_censored: Annotated[
        "PerValue | None",
        _per_value(
            "A detection limit: true where the value is at most the recorded one. '<' takes cells such as <5 for that, "
            "as '>' does in censored.",
            "FLAG",
            '{"lead": "undetected"}',
        ),
    ]
    upper: Annotated[
        "PerValue | None",
        _per_value(
            "Intervals: the value is above the recorded one, and at most this. Equal ends are exact, and an infinite "
            "or empty one is right-censored.",
            "UPPER",
            '{"low": "high"}',
        ),
    ]
    truncated: Annotated[
        "PerValue | float | None",
        _per_value(
            "A deductible, or late entry: the row was recorded only because its value exceeded this number or column.",
            "ENTRY",
            '{"loss": "deductible"}',
        ),
    ]
    stop_after: Annotated[
        int | None,
        Option(
            "For Lomax samples, joint type-II censoring: the test ends at this many failures over all groups.",
            "integer",
            "model",
            metavar="R",
        ),
    ]
    withdrawals: Annotated[
        Sequence[int] | None,
        Option(
            "For Lomax samples, progressive joint censoring: how many survivors, of any group, leave the test at each "
            "failure in turn. It ends at the last of these, or at stop_after.",
            "numbers",
            "model",
        ),
    ]


class DataOptions(RecordOptions, total=False):
    """Which rows to fit, and what is known of their margins."""

    columns: Annotated[
        "Columns | None",
        Option(
            "The columns to fit, by name or position; 'a..b' is all from a to b. 'tail' takes 1 to 50, and 'lomax' "
            "the time and then the group.",
            "names",
            "data",
            metavar="NAME",
        ),
    ]
    time: Annotated[
        "Columns | None",
        Option(
            "The column of dates or years, or the columns that a date is spread over. Answers are then in years.",
            "names",
            "data",
            metavar="NAME",
        ),
    ]
    run_length: Annotated[
        "int | str | datetime.timedelta | None",
        Option(
            "For a series: the lull that ends an event, as steps, a duration such as '3D', or 'auto'. The events' "
            "peaks are fitted. Left out, it is 'auto' for a dated series whose high readings cluster; 0 takes each row "
            "as an event.",
            "span",
            "data",
            metavar="SPAN",
        ),
    ]
    years: Annotated[
        float | None,
        Option("The years in which the rows were observed, where time does not tell them.", "number", "data"),
    ]
    year_start: Annotated[
        str | int | None,
        Option(
            "For annual maxima: the month in which a year starts, such as 'October' for water years.",
            "span",
            "data",
            metavar="MONTH",
        ),
    ]
    historical: Annotated[
        Sequence[Any] | Mapping[str, Any] | str | None,
        Option(
            "For annual maxima: periods in which every maximum above a level is among the rows, and the other years "
            "stayed below it. 'none' says that rows which stand alone are ordinary years.",
            "pairs",
            "data",
            metavar="[NAME=]FIRST,LAST,LEVEL",
            python="Write ``[(1600, 1950, 300)]``, or such lists by column or by site.",
        ),
    ]
    low_outliers: Annotated[
        "PerColumn | str | None",
        Option(
            "For annual maxima: a value under this level counts only as being there. Left out, zeros and low outliers "
            "are found; 'none' takes every value as it is.",
            "numbers or word",
            "model",
            metavar="LEVEL",
            words=("none",),
        ),
    ]
    exposure: Annotated[
        "ByYear | None",
        Option(
            "How much was at risk in each year, such as premium or vehicles: a table with the time column, any "
            "covariates, and 'exposure'. Counts are in proportion to it, and answers are for its latest year.",
            "table",
            "data",
            metavar="FILE",
            python="A mapping or a Series by year will do too.",
        ),
    ]
    exposure_column: Annotated[
        str | None, Option("The column of that table to use, in place of 'exposure'.", "text", "data", metavar="NAME")
    ]
    inflation: Annotated[
        "float | ByYear | None",
        Option(
            "A known yearly rate, such as 0.06; or an index of prices by year. Values, entry points and limits are "
            "brought to the last year's money, which thresholds are given in.",
            "table",
            "data",
            metavar="RATE|FILE",
        ),
    ]
    threshold: Annotated[
        "PerColumn | None",
        Option(
            "Under a shock family, keeps the rows strictly above it in every column. A tail family uses every row, "
            "models each column above it, and chooses one if it is left out.",
            "numbers",
            "model",
        ),
    ]
    margins: Annotated[
        str | None,
        Option(
            "The law of each column in a tail family: 'gpd' is one generalised Pareto above the threshold, 'stepped' "
            "lets its shape change further out, and 'gev' is for annual maxima. Left out, it is 'gev' for one row a "
            "year, and else 'stepped'.",
            "text",
            "model",
            words=("gpd", "stepped", "gev"),
        ),
    ]
    threshold_quantile: Annotated[
        "PerColumn | None", Option("The threshold, as a quantile of each column.", "numbers", "model", metavar="Q")
    ]
    selected: Annotated[
        "PerColumn | str | None",
        Option(
            "For a list of events: each was kept because some column exceeded its level here. The result of "
            "decluster needs none, and 'none' says that the rows were not selected so.",
            "numbers or word",
            "data",
            metavar="LEVEL",
            words=("none",),
        ),
    ]
    below: Annotated[
        str,
        Option(
            "What a threshold does under a shock family. 'drop' keeps the rows above it; 'censor' keeps every row, "
            "and a value at or below it counts only as being there.",
            "text",
            "model",
            "drop",
            words=("drop", "censor"),
        ),
    ]
    missing: Annotated[
        str,
        Option(
            "With 'keep', a row that lacks a value counts through those that it has; 'drop' leaves it out.",
            "text",
            "data",
            "keep",
            words=("drop", "keep"),
        ),
    ]
    na_values: Annotated[
        "Codes | None",
        Option(
            "The numbers or texts that stand for a missing value, such as -999 or MM: a list for all columns, or by "
            "column. 'none' says that every number is real.",
            "pairs",
            "data",
            metavar="[COLUMN=]CODE",
            python='Write ``[-999, "MM"]``, or ``{"height": 99}``.',
        ),
    ]
    loc: Annotated[
        "PerColumn | str | None",
        Option(
            "Numbers fix the locations, and 'estimate' estimates them. Left out, they are the threshold if one drops "
            "rows, 0 for burr3, and else estimated.",
            "numbers or word",
            "model",
            words=("estimate",),
        ),
    ]
    scale: Annotated[
        "PerColumn | str | None",
        Option(
            "Numbers fix the scales, 'estimate' estimates them, and 'shared' estimates one for all. Left out, they "
            "are 1 for burr3, and else estimated.",
            "numbers or word",
            "model",
            words=("estimate", "shared"),
        ),
    ]
    resolution: Annotated[
        "PerColumn | None",
        Option(
            "The rounding step. Left out, a grid that matters is detected, used and reported; 0 declares the values "
            "exact.",
            "numbers",
            "model",
            metavar="STEP",
        ),
    ]
    covariates: Annotated[
        Mapping[str, str] | str | None,
        Option(
            "A formula that the columns' level and spread follow, like 'year + region'. Or one for each parameter "
            "that changes from row to row: alpha, sigma, and in a tail family threshold, zeta, mu, xi and tau. 'date' "
            "follows a trend in time, and '1' declines to.",
            "pairs",
            "model",
            metavar="[PARAMETER=]FORMULA",
            python='For those, write ``{"sigma": "year", "tau": "region"}``.',
        ),
    ]
    read_options: Annotated[Mapping[str, Any] | None, Option("For a path: the keyword arguments of read_table.", None)]


class PriorOptions(TypedDict, total=False):
    priors: Annotated[
        "PriorChoices | None",
        Option(
            "For each parameter, one prior for all its components, or one for each. A tail also takes one for its "
            "tail_index, and experts' views of its return_level by period.",
            "pairs",
            metavar="NAME=PRIOR",
            aliases=("--prior",),
            python='Write ``{"xi": bv.priors.Normal(0.2, 0.1)}``. Any ``pm.X.dist(...)`` will do too, more slowly.',
            shell="Write 'alpha=Gamma(shape=2, rate=0.5)', or 'return_level={500: Normal(480, 80)}'.",
        ),
    ]


class ProgressOptions(TypedDict, total=False):
    progressbar: Annotated[bool, Option(SHARED["progressbar"], "switch", default=True)]


class RunOptions(ProgressOptions, total=False):
    """How any long job runs."""

    cores: Annotated[int | None, Option(SHARED["cores"], "integer")]
    random_seed: Annotated["Seed", Option(SHARED["random_seed"], "integer", aliases=("--seed",))]


class SamplerOptions(RunOptions, total=False):
    """How to sample."""

    method: Annotated[
        str,
        Option(
            "'auto', 'collapsed', 'step-out', 'discontinuous', 'importance' and 'nuts' are exact; 'marginal' and "
            "'lindley' are approximate.",
            "text",
            "sampler",
            "auto",
        ),
    ]
    draws: Annotated[
        int,
        Option(
            "The draws kept from each chain. Unless you give this or thin, chains that have not mixed run for longer.",
            "integer",
            "sampler",
            1000,
        ),
    ]
    tune: Annotated[
        int,
        Option(
            "The tuning steps of each chain. A tail, or a model with covariates, skips most of them if its posterior "
            "is nearly normal.",
            "integer",
            "sampler",
            1000,
        ),
    ]
    chains: Annotated[int, Option("The number of chains.", "integer", "sampler", 4)]
    thin: Annotated[
        int | None,
        Option(
            "The sweeps from one kept draw to the next. Left out, tuning chooses up to 500 for the methods that move "
            "one parameter at a time; 1 gives the raw chain.",
            "integer",
            "sampler",
        ),
    ]
    empirical_bayes: Annotated[
        bool,
        Option(
            "Tune the priors' hyperparameters to the data first. The result is marked approximate.",
            "switch",
            "sampler",
            False,
        ),
    ]


class EstimatorOptions(ProgressOptions, total=False):
    """How to estimate."""

    method: Annotated[
        str,
        Option(
            "'auto' finds the maximum. The published estimators are 'em'; 'ecm' and 'univariate' for Burr III; "
            "'newton' for Lomax samples; 'em-gradient' and 'em-mean-ties' for Block-Basu; and for Marshall-Olkin "
            "'moments-pearson', 'moments-spearman', 'moments-kendall', 'marginal-then-joint', 'em-adapted', "
            "'em-expected-counts', 'em-gradient', 'em-fixed-point' and 'em-two-stage'.",
            "text",
            "mle",
            "auto",
        ),
    ]
    tol: Annotated[
        float, Option("An iteration stops within this relative distance of its limit.", "number", "mle", 1e-7)
    ]
    max_iter: Annotated[int, Option("An iteration's most steps.", "integer", "mle", 20_000)]


class ModelOptions(DataOptions, PriorOptions, total=False):
    """Of `build_model`."""


class FitOptions(ModelOptions, SamplerOptions, total=False):
    """Of `fit`."""


class MleOptions(DataOptions, EstimatorOptions, total=False):
    """Of `mle`."""


class FitLifetimeOptions(RecordOptions, PriorOptions, SamplerOptions, total=False):
    """Of a fit to vectors of lifetimes."""


class MleLifetimeOptions(RecordOptions, EstimatorOptions, total=False):
    """Of an estimate from vectors of lifetimes."""


_COMMONEST = (
    *("columns", "time", "run_length", "years", "exposure", "inflation"),
    *("threshold", "threshold_quantile", "margins", "covariates"),
    *("censored", "caps", "truncated", "missing", "na_values", "priors", "random_seed", "draws"),
)


def declared(record: type) -> dict[str, Option]:
    """The options of one of the records above, the commonest first."""
    hints = record.__annotations__
    return {name: hints[name].__metadata__[0] for name in (*_COMMONEST, *hints) if name in hints}


def chosen(record: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """One record's options out of many, with the default of each that was left out."""
    return {name: options.get(name, option.default) for name, option in declared(record).items()}


def word(name: str, options: Mapping[str, Any]) -> str:
    """The checked value of one of the `DataOptions` that is a choice of words."""
    option = declared(DataOptions)[name]
    return one_of(name, option.default if options.get(name) is None else options[name], option.words)
