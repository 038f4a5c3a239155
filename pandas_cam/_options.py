"""The options that estimators share, and the checks between them."""

import difflib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from pandas_cam._errors import CamError, listing

CLASSIC_MIN_COUNT = 20
MODELS = ("linear", "flexible")
# The options that name columns about how the rows were sampled.
SAMPLING = ("weights", "probability", "strata", "cluster", "fpc")


class Keywords(TypedDict, total=False):
    """Keyword arguments of every estimator."""

    model: Any
    controls: Mapping[Any, Callable[..., Any]] | None
    method: Literal["pooled", "classic"]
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
    serial: bool
    level: float
    seed: int | None
    dim: Any


# In the order in which a signature shows them: the everyday ones first.
DEFAULTS: dict[str, Any] = {
    "model": "linear", "propensity": None, "probability": None, "weights": None, "strata": None,
    "cluster": None, "fpc": None, "serial": False, "level": 0.95, "dim": None, "seed": 0,
    "method": "pooled", "shrink": None, "min_count": None, "integrate": None, "gamma": None,
    "controls": None,
}  # fmt: skip


@dataclass(frozen=True)
class Options:
    """Checked keywords, with each method's defaults filled in."""

    model: Any
    controls: dict[tuple[Hashable, ...], Callable[..., Any]] | None
    classic: bool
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
    serial: bool
    level: float
    seed: int | None

    @property
    def formula(self) -> str | None:
        return self.model if isinstance(self.model, str) and self.model not in MODELS else None

    @property
    def flexible(self) -> bool:
        return isinstance(self.model, str) and self.model == "flexible"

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
        fixed = self.classic or self.gamma is not None or self.controls is not None
        return fixed and self.response is None

    @property
    def pools(self) -> bool:
        """Whether one linear model of all the columns may give every pattern's control."""
        linear = self.learner is None and not self.flexible and self.controls is None
        return linear and not self.classic

    @property
    def guarded(self) -> bool:
        """Whether φ_m is kept from long tails, wild values and collinear helpers."""
        return self.shrink and self.controls is None

    @property
    def needing_all_rows(self) -> list[str]:
        """The options for which sums over blocks of rows are not enough."""
        given = {
            "controls=": self.controls is not None,
            "model='flexible'": self.flexible,
            "serial=": self.serial,
            "A regressor as model=": self.learner is not None,
        }
        return [name for name in given if given[name]]

    @property
    def cell_by_cell(self) -> set[str]:
        """The options under which cells cannot be estimated in batches."""
        response = [f"{self.response}="] * (self.response is not None)
        return {*self.needing_all_rows, *self.dependence, *response}

    @property
    def dependence(self) -> list[str]:
        """The options that make the rows other than independent."""
        names = [
            f"{name}=" for name in ("cluster", "strata", "fpc") if vars(self)[name] is not None
        ]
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
    if method not in ("pooled", "classic"):
        raise CamError(f"method must be 'pooled' or 'classic', not {method!r}.")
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
    options = Options(
        model=model,
        controls=controls,
        classic=classic,
        gamma=_gamma(given["gamma"]),
        min_count=max(int(min_count), 1),
        integrate=not classic or bool(integrate),
        shrink=not classic and (shrink is None or bool(shrink)),
        propensity=given["propensity"],
        probability=given["probability"],
        weights=given["weights"],
        cluster=given["cluster"],
        strata=given["strata"],
        fpc=given["fpc"],
        serial=bool(serial),
        level=float(level),
        seed=None if seed is None else int(seed),
    )
    if options.propensity is not None and options.probability is not None:
        raise CamError(
            "probability= gives each row's chance of being complete, and propensity= estimates it. "
            "Pass one of them."
        )
    if options.serial and len(options.dependence) > 1:
        raise CamError(
            f"serial=True and {options.dependence[0]} both say how the rows depend on each other. "
            "Pass one of them; clusters already allow for any correlation within them."
        )
    return options


def _model(model: Any) -> Any:
    if model is None:
        return "linear"
    if isinstance(model, str) or (
        hasattr(model, "fit") and hasattr(model, "predict") and not isinstance(model, type)
    ):
        return model
    raise CamError(
        "model must be 'linear', 'flexible', the right side of a formula, or a learner "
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
    try:
        values = np.asarray(list(gamma.values()) if isinstance(gamma, Mapping) else gamma, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not np.isfinite(values).all():
        raise CamError(
            "gamma must be a finite number, a list with one number per pattern, or "
            f"{{pattern label: number}}, not {gamma!r}."
        )
    if isinstance(gamma, Mapping):
        return dict(zip(map(str, gamma), values.tolist(), strict=True))
    return values.tolist()
