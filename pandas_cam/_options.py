"""The options that all estimators share: their defaults, their checks, and the methods."""

import difflib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._arrays import Array
from pandas_cam._errors import CamError, listing

MODELS = ("auto", "linear", "flexible")
# The options that name columns about how the rows were sampled.
SAMPLING = ("weights", "probability", "strata", "cluster", "fpc", "replicates", "calibrated")
CLASSIC_MIN_COUNT = 20
LONELY = "error", "adjust", "certainty"


class Keywords(TypedDict, total=False):
    """Keyword arguments of every estimator."""

    model: Any
    controls: Mapping[Any, Callable[..., Any]] | None
    method: Literal["pooled", "classic", "imputation"]
    gamma: Any
    min_count: int | None
    integrate: bool | None
    shrink: bool | None
    propensity: Any
    probability: Hashable | None
    weights: Hashable | None
    cluster: Any
    strata: Any
    fpc: Hashable | None
    lonely: Literal["error", "adjust", "certainty"]
    replicates: Any
    replicate_scale: Any
    calibrated: Any
    serial: bool
    level: float
    seed: int | None
    dim: Any


# In the order in which a signature shows them: the everyday ones first.
DEFAULTS: dict[str, Any] = {
    "model": "auto", "propensity": None, "probability": None, "weights": None, "strata": None,
    "cluster": None, "fpc": None, "lonely": "error", "replicates": None, "replicate_scale": None,
    "calibrated": None, "serial": False, "level": 0.95, "dim": None, "seed": 0,
    "method": "pooled", "shrink": None, "min_count": None, "integrate": None, "gamma": None,
    "controls": None,
}  # fmt: skip


class Method(NamedTuple):
    """The ways in which the default differs from Cannings and Fan's estimator."""

    name: str
    # Whether a row is complete without the auxiliary variables, and rare patterns share a set.
    frequent_sets: bool
    # Whether γ has the default's safeguards, in place of being the paper's Λ⁻¹Ω.
    steady_gamma: bool
    # Whether the controls are expectations under an outcome model, and not plugged-in predictions.
    outcome_model: bool
    # Whether weights set in unasked, and make the complete side stand for the incomplete one.
    augmented: bool
    # Whether intervals get the small-sample corrections.
    small_sample: bool
    # Whether a quantile counts a row of weight 3 as three rows.
    weights_are_copies: bool
    # Whether the estimate is the statistic of rows that the outcome model has filled.
    imputes: bool = False


POOLED = Method("pooled", True, True, True, True, True, True)
IMPUTATION = POOLED._replace(name="imputation", imputes=True)
CLASSIC = Method("classic", False, False, False, False, False, False)


@dataclass(frozen=True)
class Options:
    """Checked keywords, with each method's defaults filled in."""

    model: Any
    controls: dict[tuple[Hashable, ...], Callable[..., Any]] | None
    method: Method
    gamma: float | dict[str, float] | list[float] | None
    min_count: int
    integrate: bool
    shrink: bool
    propensity: Any
    probability: Hashable | None
    weights: Hashable | None
    cluster: Any
    strata: Any
    fpc: Hashable | None
    lonely: str
    replicates: Any
    replicate_scale: Any
    calibrated: Any
    serial: bool
    level: float
    seed: int | None
    # Whether the rows have weights besides the caller's: as draws, or for missing group keys.
    reweighted: bool = False

    @property
    def weighted(self) -> bool:
        return self.weights is not None or self.reweighted

    @property
    def formula(self) -> str | None:
        return self.model if isinstance(self.model, str) and self.model not in MODELS else None

    @property
    def searches(self) -> bool:
        """Whether the outcome model gains the terms that the data call for."""
        return isinstance(self.model, str) and self.model in ("auto", "flexible")

    @property
    def learner(self) -> Any:
        return None if isinstance(self.model, str) else self.model

    @property
    def response(self) -> str | None:
        """The option that gives each row's chance of being complete, if one does."""
        given = (name for name in ("propensity", "probability") if vars(self)[name] is not None)
        return next(given, None)

    @property
    def named_propensity(self) -> bool:
        """Whether propensity= names columns or a formula, which then enter as they are written."""
        return self.propensity is not None and self.propensity is not ...

    @property
    def assumes_mcar(self) -> bool:
        """Whether the chances of being complete stay constant, whatever the data say."""
        fixed = not self.method.augmented or self.gamma is not None or self.controls is not None
        return fixed and self.response is None

    @property
    def pools(self) -> bool:
        """Whether one linear model of all the columns may give every pattern's control."""
        return self.learner is None and self.controls is None and self.method.outcome_model

    @property
    def guarded(self) -> bool:
        """Whether φ_m is kept from long tails, wild values and collinear auxiliary variables."""
        return self.shrink and self.controls is None

    @property
    def needing_all_rows(self) -> list[str]:
        """The options for which sums over blocks of rows are not enough."""
        given = {
            "controls=": self.controls is not None,
            "serial=": self.serial,
            "method='imputation'": self.method.imputes,
            "replicates=": self.replicates is not None,
            "calibrated=": self.calibrated is not None,
            "A regressor as model=": self.learner is not None,
        }
        return [name for name in given if given[name]]

    def refuse_controls(self, statistic: str) -> None:
        if self.controls is not None:
            raise CamError(
                f"{statistic} does not take controls=. Shape its predictions with model=."
            )

    @property
    def cell_by_cell(self) -> set[str]:
        """The options under which cells cannot be estimated in batches."""
        response = [f"{self.response}="] * (self.response is not None)
        return {*self.needing_all_rows, *self.dependence, *response}

    @property
    def dependence(self) -> list[str]:
        """The options that make the rows other than independent."""
        designs = "cluster", "strata", "fpc", "replicates", "calibrated"
        names = [f"{name}=" for name in designs if vars(self)[name] is not None]
        return names + ["serial="] * self.serial


def parse_options(given: Mapping[str, Any]) -> Options:
    if unknown := sorted(given.keys() - DEFAULTS.keys()):
        close = difflib.get_close_matches(unknown[0], ["aux", *DEFAULTS], n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise TypeError(
            f"Unexpected keyword {listing(unknown)}. {hint}"
            f"The shared options are {', '.join(DEFAULTS)}."
        )
    given = DEFAULTS | dict(given)
    method = given["method"]
    methods = {each.name: each for each in (POOLED, CLASSIC, IMPUTATION)}
    if not isinstance(method, str) or method not in methods:
        raise CamError(f"method must be 'pooled', 'classic' or 'imputation', not {method!r}.")
    classic = method == "classic"
    shrink, integrate = given["shrink"], given["integrate"]
    if classic and shrink:
        raise CamError("shrink=True belongs to method='pooled'; the classic method never shrinks.")
    if not classic and integrate is not None and not integrate:
        raise CamError("integrate=False needs method='classic'; pooled patterns are integrated.")
    min_count = given["min_count"]
    if min_count is None:
        min_count = CLASSIC_MIN_COUNT if classic else 1
    if not isinstance(min_count, Integral) or int(min_count) < 0:
        raise CamError(f"min_count must be a number of rows, not {min_count!r}.")
    level = given["level"]
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise CamError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    seed = given["seed"]
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise CamError(f"seed must be a non-negative integer or None, not {seed!r}.")
    model, controls = _model(given["model"]), _controls(given["controls"])
    if isinstance(model, str) and model == "auto" and (classic or controls is not None):
        model = "linear"
    if controls is not None and not (isinstance(model, str) and model == "linear"):
        raise CamError(
            "model and controls both say how to predict what is missing. Pass only one of them."
        )
    serial = given["serial"]
    if not isinstance(serial, bool | np.bool_ | None):
        raise CamError(
            f"serial must be True or False, not {serial!r}. Sort the rows by time, or make the "
            "time the index."
        )
    checked = {
        "model": model,
        "controls": controls,
        "method": methods[method],
        "gamma": _gamma(given["gamma"]),
        "min_count": max(int(min_count), 1),
        "integrate": not classic or bool(integrate),
        "shrink": not classic and (shrink is None or bool(shrink)),
        "serial": bool(serial),
        "level": float(level),
        "seed": None if seed is None else int(seed),
    }
    options = Options(**{name: given[name] for name in given if name != "dim"} | checked)
    if options.propensity is not None and options.probability is not None:
        raise CamError(
            "probability= gives each row's chance of being complete, and propensity= estimates it. "
            "Pass one of them."
        )
    weighing = ["gamma", "controls", "propensity", "probability"]
    weighing = [name for name in weighing if given[name] is not None]
    weighing += ["model"] * (options.learner is not None)
    if options.method.imputes and weighing:
        raise CamError(
            f"method='imputation' rests on its own normal model alone, and cannot use this "
            f"{weighing[0]}=. Leave out one of the two."
        )
    _check_design(options)
    return options


def _check_design(options: Options) -> None:
    if not isinstance(options.lonely, str) or options.lonely not in LONELY:
        raise CamError(f"lonely must be one of {listing(LONELY)}, not {options.lonely!r}.")
    if options.serial and len(options.dependence) > 1:
        raise CamError(
            f"serial=True and {options.dependence[0]} both say how the rows depend on each other. "
            "Pass one of them; clusters already allow for any correlation within them."
        )
    if (options.replicates is None) != (options.replicate_scale is None):
        raise CamError(
            "replicates= and replicate_scale= go together. The scale is the factor on the sum of "
            "the R replicates' squared deviations, which the survey's guide states: (R - 1)/R for "
            "a simple jackknife, 1/R for BRR, 1/(R (1 - k)²) for Fay's, and 4/R for successive "
            "differences."
        )
    if options.replicates is not None and len(options.dependence) > 1:
        others = " and ".join(name for name in options.dependence if name != "replicates=")
        raise CamError(f"replicates= already holds the whole design. Leave out {others}.")
    for option in ("replicates", "calibrated"):
        if getattr(options, option) is not None and options.weights is None:
            raise CamError(f"{option}= needs the sampling weights too. Pass weights=.")
    if isinstance(options.fpc, list):
        raise CamError(
            f"fpc={options.fpc!r} names several columns, but only the first stage of sampling "
            "counts here. Pass that stage's column as fpc= and as cluster=, with weights= for all "
            "the stages."
        )


def _model(model: Any) -> Any:
    if model is None:
        return "auto"
    if isinstance(model, str) or (
        hasattr(model, "fit") and hasattr(model, "predict") and not isinstance(model, type)
    ):
        return model
    raise CamError(
        "model must be 'auto', 'linear', 'flexible', the right side of a formula, or a learner "
        f"instance with fit and predict methods, not {model!r}."
    )


def _controls(controls: Any) -> dict[tuple[Hashable, ...], Callable[..., Any]] | None:
    if controls is None:
        return None
    if not (isinstance(controls, Mapping) and controls and all(map(callable, controls.values()))):
        raise CamError(
            "controls must map tuples of columns to functions, such as "
            "{('wgt',): lambda a: a['wgt']}."
        )
    return {key if isinstance(key, tuple) else (key,): f for key, f in controls.items()}


def _gamma(gamma: Any) -> float | dict[str, float] | list[float] | None:
    if gamma is None:
        return None
    if isinstance(gamma, xr.DataArray) and gamma.dims == ("pattern",):
        gamma = gamma.to_series()
    if isinstance(gamma, pd.Series):
        gamma = gamma.to_dict()
    values = as_numbers(list(gamma.values()) if isinstance(gamma, Mapping) else gamma, fewest=0)
    if not np.isfinite(values).all():
        raise CamError(
            "gamma must be a finite number, a list with one number per pattern, or "
            f"{{pattern label: number}}, not {gamma!r}."
        )
    if isinstance(gamma, Mapping):
        return dict(zip(map(str, gamma), values.tolist(), strict=True))
    return values.tolist()


def as_numbers(given: Any, fewest: int = 1) -> Array:
    """An argument that is a number or a list of them; NaN if it is neither, or is too short."""
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        return np.array(np.nan)
    return values if values.ndim <= 1 and values.size >= fewest else np.array(np.nan)


def as_levels(q: Any) -> Array:
    """Those of one quantile or of several."""
    if not (((levels := as_numbers(q)) > 0) & (levels < 1)).all():
        raise CamError(f"q must be one or more numbers strictly between 0 and 1, not {q!r}.")
    return levels
