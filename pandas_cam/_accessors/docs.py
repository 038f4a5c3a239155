"""What the caller reads: the help that methods share, and messages in the words of xarray."""

import functools
import inspect
import re
from collections.abc import Callable
from textwrap import fill
from typing import Any, TypeVar, cast

from pandas_cam._errors import WORDING, CamError
from pandas_cam._options import DEFAULTS

Class = TypeVar("Class", bound=type)

SECTIONS = {
    "{shared}": "{aux}\n{options}\n\n{returns}",
    "{shared_by_curves}": "{aux}\n{curve}\n{options}\n\n{curve_returns}",
    "{column}": """\
column : label or list of labels, optional
    A list adds the dim ``variable``. By default, every numeric column.""",
    "{pair}": """\
x, y : label, optional
    The two columns. A list as ``x``, or nothing for all numeric columns, gives a matrix with the
    dims ``variable`` and ``other``. Its columns then help each other, and the attribute
    ``positive_semidefinite`` says whether it is.""",
    "{aux}": """\
aux : label, list of labels, dict, None or ..., optional
    Auxiliary variables, which may have missing values of their own. ``...`` means every other
    usable column, and ``{column: auxiliary variables}`` gives each estimated column its own.""",
    "{at}": """\
at : DataFrame or dict, optional
    Values of the predictors. The result then holds the predicted means along the dim
    ``point``, in place of the coefficients.
margins : label, list of labels or dict, optional
    Give the mean prediction of all rows, incomplete ones too, with every row set to each level of
    this column, or to each value in ``{column: values}``. The column becomes a dim.
shift : float or list of float, optional
    What if the missing outcomes are so much higher, on the scale of the linear predictor, than
    the observed columns suggest? A list adds the dim ``shift``.
{shift_rows}""",
    "{chances}": """\
at, margins : optional
    As in :meth:`ols`. The result then holds the chance of each level, by ``category``.""",
    "{event}": """\
time : label or array
    Each row's time to its event or its censoring, as a number or a duration.
event : label or array
    True or 1 for an event, and False or 0 for a censored time.""",
    "{shift_rows}": """\
shift_rows : label or boolean Series, optional
    Shift the missing values of these rows alone, such as one arm of a trial.""",
    "{dim}": """\
dim : str or list of str, optional
    On a Dataset, the dims that act as rows; by default, all. The others stay in the result.""",
    "{options}": """\
model : "auto", "linear", "flexible", str or learner, default "auto"
    How the auxiliary variables predict what is missing. "linear" has main effects alone. "auto"
    adds the curves, steps and products that the data call for, and "flexible" does so on less
    evidence. Or pass a formula's right side, or a scikit-learn style learner to be cross-fitted.
propensity : label, list of labels, formula or ..., optional
    What missingness depends on; ``...`` means any observed column of the call. Complete rows are
    then always weighted by their estimated chance of being complete, in ``cc_estimate`` too.
    The default does so for ``estimate`` alone, once the data speak against MCAR.
probability : label, optional
    A column with each row's known chance of being complete, in place of ``propensity``.
weights : label, optional
    A column of sampling weights; on a Dataset, also a DataArray.
strata, cluster : label or list of labels, optional
    Columns whose values together name each row's stratum, and its cluster within that.
fpc : label, optional
    A column with the number of clusters (or else rows) in the stratum's population.
lonely : {"error", "adjust", "certainty"}, default "error"
    For a stratum with one sampling unit: refuse it, measure its total from the mean of all units,
    or take it to have been certain.
replicates : list of labels, optional
    Columns of replicate weights, in place of ``strata``, ``cluster`` and ``fpc``.
replicate_scale : float or list of float, optional
    The factor on the replicates' squared deviations, such as ``4 / 80``, or one for each.
calibrated : label or list of labels, optional
    The columns to whose totals the weights were calibrated, raked or post-stratified.
serial : bool, default False
    The rows are in time order, or have a time index, and neighbours are correlated.
level : float, default 0.95
    The confidence level.
dim : str or list of str, optional
    Only on a Dataset: the dims that act as rows, while the others stay. By default all, or
    those of the groups.
seed : int or None, default 0
    Seeds anything random.
method : {"pooled", "classic", "imputation"}, default "pooled"
    "classic" follows Cannings and Fan's paper to the letter. "imputation" gives the statistic of
    rows that a normal model has filled, which needs no complete row. The default hands over to it
    as the complete rows run out, and ``model_share`` says how far.
shrink : bool, optional
    Correct less when the auxiliary variables show little signal, and guard against long tails, wild
    values and collinear auxiliary variables. On by default for "pooled".
min_count : int, optional
    Ignore patterns of missing values with fewer rows. The default is 20 for "classic", else 1.
integrate : bool, optional
    For "classic": count every row that has a pattern's columns. "pooled" always does.
gamma : float, list or dict, optional
    How much of each pattern's correction to apply, in place of the estimated best amount.
    0 gives the complete-case estimate.
controls : dict, optional
    Your own predictions as ``{columns: function}``, in place of ``model``.""",
    "{returns}": """\
Returns
-------
xarray.Dataset
    ``estimate``, ``se``, ``ci_low`` and ``ci_high``; the complete-case ``cc_estimate``,
    ``cc_se`` and ``n_complete``; ``efficiency`` and ``mcar_pvalue``; and by pattern of missing
    values ``n``, ``gamma``, ``contrast`` and ``observed``. ``.cam.summary()`` makes it a table.""",
    "{curve}": """\
grid : int, list of int or dict, optional
    Evenly spaced points per axis, or ``{column: values}``. The columns become dims. The
    default is 128 points, or for a density as many as its bandwidth calls for.
at : DataFrame or dict, optional
    Scattered points in place of a grid, along the dim ``point``.
bandwidth : str, float, list or dict, optional
    "plugin" (the default for a density), "cv" (the default for a regression), "scott",
    a number, or one per column. In the column's units: the Gaussian's standard
    deviation, or the half-width of the other kernels.
kernel : {"gaussian", "epanechnikov", "box"}, default "gaussian"
    The kernel in each column.
full_output : bool, default False
    Return the whole Dataset, with ``gamma`` and ``contrast`` by point and pattern.""",
    "{curve_returns}": """\
Returns
-------
xarray.DataArray or xarray.Dataset
    The estimate, with ``se``, ``ci_low``, ``ci_high`` and ``cc_estimate`` as coordinates.
    The intervals are pointwise, and cover the smoothed curve.""",
}
_CAM = "Cannings and Fan (2022). The correlation-assisted missing data estimator."
_AIPW = (
    "Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some "
    "regressors are not always observed."
)
_WILSON = "Wilson (1927). Probable inference, the law of succession, and statistical inference."
_MARGINS = "Graubard and Korn (1999). Predictive margins with survey data."
_SURVEY = "Särndal, Swensson and Wretman (1992). Model Assisted Survey Sampling."
_QUANTILE = "Woodruff (1952). Confidence intervals for medians and other position measures."
_HOEFFDING = "Hoeffding (1948). A class of statistics with asymptotically normal distribution."

_OF_ESTIMATORS: dict[str, list[str]] = {
    "mean": [_WILSON],
    "describe": [],
    "agg": [],
    "crosstab": ["Rao and Scott (1984). On chi-squared tests for multiway contingency tables."],
    "models": [],
    "balance": ["Austin (2009). Balance diagnostics for comparing the distribution of covariates."],
    "proportions": [_WILSON],
    "sum": [_SURVEY],
    "ratio": [_SURVEY],
    "var": [_HOEFFDING],
    "std": [_HOEFFDING],
    "cov": [_HOEFFDING],
    "corr": [_HOEFFDING],
    "ustat": [_HOEFFDING],
    "quantile": [_QUANTILE],
    "median": [_QUANTILE],
    "ols": [
        "MacKinnon and White (1985). Some heteroskedasticity-consistent covariance matrix "
        "estimators with improved finite sample properties.",
        _MARGINS,
    ],
    "glm": ["Nelder and Wedderburn (1972). Generalized linear models.", _MARGINS],
    "ordinal": ["McCullagh (1980). Regression models for ordinal data."],
    "multinomial": ["McFadden (1974). Conditional logit analysis of qualitative choice behavior."],
    "quantreg": ["Koenker and Bassett (1978). Regression quantiles."],
    "survival": ["Kaplan and Meier (1958). Nonparametric estimation from incomplete observations."],
    "cox": [
        "Cox (1972). Regression models and life-tables.",
        "Efron (1977). The efficiency of Cox's likelihood function for censored data.",
        "Lin and Wei (1989). The robust inference for the Cox proportional hazards model.",
        "White and Royston (2009). Imputing missing covariate values for the Cox model.",
    ],
    "solve": ["Stefanski and Boos (2002). The calculus of M-estimation."],
    "estimate": ["Efron (1979). Bootstrap methods: another look at the jackknife."],
    "density": [
        "Sheather and Jones (1991). A reliable data-based bandwidth selection method for kernel "
        "density estimation."
    ],
    "regress": ["Nadaraya (1964). On estimating regression."],
}
SOURCES = {name: [_CAM, _AIPW, *own] for name, own in _OF_ESTIMATORS.items()} | {
    "compare": [
        "Newcombe (1998). Interval estimation for the difference between independent proportions.",
        "Zou and Donner (2008). Construction of confidence limits about effect measures.",
    ],
    "test": [
        "Wald (1943). Tests of statistical hypotheses concerning several parameters when the "
        "number of observations is large."
    ],
    "impute": ["Rubin (1987). Multiple Imputation for Nonresponse in Surveys."],
    "transform": ["Oehlert (1992). A note on the delta method."],
}
Public = TypeVar("Public", bound=Callable[..., Any])

_PHRASES = {
    ".replace([np.inf, -np.inf], np.nan)": ".where(np.isfinite)",
    ".str.strip().str.lower() or .replace()": ".str.strip().str.lower() or .where()",
    "replace it with NaN or read the file with na_values=": "mask it with .where()",
    "Read the file with the right decimal=, thousands= and na_values=, or clean": "Clean",
    "drop it, for example with skipfooter=1": "drop it with .drop_sel()",
    "astype('category')": "pd.Categorical",
    "pd.to_numeric": ".astype(float)",
    "drop those rows": "drop them with .dropna(dim)",
    "df.assign": "ds.assign",
    "df.cam": "ds.cam",
}
_WORDS = {"column": "variable", "Column": "Variable", "the frame": "the Dataset"}
# Labels and values stand in quotes, and stay as they are.
_PIECES = re.compile(
    "|".join(map(re.escape, _PHRASES))
    + r"""|(?<!\w)'(?:[^'\\]|\\.)*'|"[^"]*"|\b(?:[Cc]olumn(?=s?\b)|the frame\b)"""
)


def documented(accessor: Class) -> Class:
    """Fill the placeholders in its methods' docstrings, and spell out their ``**options``."""
    for name, method in list(vars(accessor).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            doc = inspect.cleandoc(method.__doc__ or "")
            for placeholder, section in SECTIONS.items():
                doc = doc.replace(placeholder, section)
            if name in SOURCES:
                cited = "\n".join(fill(f"- {s}", 88, subsequent_indent="  ") for s in SOURCES[name])
                doc = doc.replace(
                    "\nExamples\n", f"\nReferences\n----------\n{cited}\n\nExamples\n"
                )
            public = worded(method)
            public.__doc__ = doc
            public.__dict__["__signature__"] = _spelt_out(inspect.signature(method))
            setattr(accessor, name, public)
    return accessor


def _spelt_out(signature: inspect.Signature) -> inspect.Signature:
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    if parameters[-1].kind is inspect.Parameter.VAR_KEYWORD:
        # Under any other name, it takes further keywords too.
        parameters[-1 : None if parameters[-1].name == "options" else -1] = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in DEFAULTS.items()
        ]
    return signature.replace(parameters=parameters)


def for_xarray(message: str) -> str:
    return _PIECES.sub(lambda match: (_PHRASES | _WORDS).get(match[0], match[0]), message)


def worded(method: Public) -> Public:
    """Pass a method's errors and warnings through its object's ``_wording``, if it has one."""

    @functools.wraps(method)
    def call(self: Any, /, *args: Any, **keywords: Any) -> Any:
        if (wording := getattr(self, "_wording", None)) is None:
            return method(self, *args, **keywords)
        before = WORDING.set(wording)
        try:
            return method(self, *args, **keywords)
        except CamError as error:
            error.args = (wording(str(error)),)
            raise
        finally:
            WORDING.reset(before)

    return cast(Public, call)
