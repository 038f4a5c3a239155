"""The options that all estimators share."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypedDict

MODELS = ("auto", "linear", "flexible")
# The options that name columns about how the rows were sampled.
SAMPLING = ("weights", "probability", "strata", "cluster", "fpc", "replicates", "calibrated")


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
    """The parts in which the default and the paper's estimator differ. See ``_methods.py``."""

    name: str
    # Which sets of columns get a contrast, and the weights γ on those contrasts.
    candidate_sets: Callable[..., Any]
    gamma: Callable[..., Any]
    # A regression's controls; and the rows on which a statistic without ψ is its own control.
    regression_controls: Callable[..., Any]
    filled_rows: Callable[..., Any]
    # Whether a complete row must observe the auxiliary variables too.
    requires_auxiliary: bool
    # Whether an outcome model may pool patterns, move the linearisation, and serve a curve.
    outcome_model: bool
    # Whether weights set in unasked, and make the complete side stand for the incomplete one.
    augmented: bool
    # Whether intervals get the small-sample corrections.
    small_sample: bool
    # Whether a quantile counts a row of weight 3 as three rows.
    weights_are_copies: bool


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
            "replicates=": self.replicates is not None,
            "calibrated=": self.calibrated is not None,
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
        designs = "cluster", "strata", "fpc", "replicates", "calibrated"
        names = [f"{name}=" for name in designs if vars(self)[name] is not None]
        return names + ["serial="] * self.serial
