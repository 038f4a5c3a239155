"""Every estimator, declared once for frames, groups, Datasets and Dask frames."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Literal, Unpack

import xarray as xr

from pandas_cam._accessors.aggregation import aggregate
from pandas_cam._accessors.docs import documented
from pandas_cam._accessors.source import Source
from pandas_cam._errors import CamError
from pandas_cam._options import DEFAULTS, Keywords
from pandas_cam._results.labelled import curve_result
from pandas_cam._statistics.bootstrap import N_BOOT, Bootstrapped
from pandas_cam._statistics.categories import Multinomial, Ordinal
from pandas_cam._statistics.cox import Cox
from pandas_cam._statistics.crosstab import CrossCounts, CrossShares
from pandas_cam._statistics.curves.density import Density
from pandas_cam._statistics.curves.regress import Regression
from pandas_cam._statistics.linear.statistic import LinearModel
from pandas_cam._statistics.moments import (
    Correlation,
    Covariance,
    Mean,
    Proportions,
    Ratio,
    StandardDeviation,
    Variance,
)
from pandas_cam._statistics.quantile import Median, Quantile
from pandas_cam._statistics.quantreg import QuantileRegression
from pandas_cam._statistics.solve import Solve
from pandas_cam._statistics.spearman import Spearman
from pandas_cam._statistics.survival import Survival
from pandas_cam._statistics.totals import ShiftedMean, Sum
from pandas_cam._statistics.ustat import UStatistic


@documented
class Estimators(ABC):
    @abstractmethod
    def _source(self) -> Source: ...

    def _rows(self, options: Keywords) -> Source:
        return self._source().along(options.pop("dim", None))

    def patterns(self, columns: Any = None, *, dim: Any = None) -> xr.Dataset:
        """Count the rows with each pattern of missing values.

        Parameters
        ----------
        columns : label or list of labels, optional
            The columns to look at; by default, all.
        {dim}

        Returns
        -------
        xarray.Dataset
            ``n(pattern)`` and ``observed(pattern, column)``, most frequent first. A pattern's
            label is its missing columns joined by "+", or "complete".

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.patterns().pattern.values.tolist()
        ['complete', 'hgt+bmi']
        """
        return self._source().along(dim).patterns(columns)

    def mean(
        self,
        column: Any = None,
        aux: Any = None,
        *,
        shift: Any = None,
        shift_rows: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate a mean, or the proportion of a boolean column.

        Parameters
        ----------
        {column}
        {aux}
        shift : float or list of float, optional
            What if the missing values are so much higher, in the column's units, than the
            observed columns suggest? A list adds the dim ``shift``. A share stops at 0 and 1.
        {shift_rows}
        {options}

        {returns}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> result = df.cam.mean("bmi", aux=["wgt", "sex"])
        >>> bool(result.se < result.cc_se)
        True
        >>> df.cam.mean("bmi", aux="wgt", shift=[-1, 0, 1]).estimate.dims
        ('shift',)
        """
        source = self._rows(options)
        if shift is None and shift_rows is None:
            return source.each(Mean, column, aux, options)
        rows = source.label_of("shift_rows", shift_rows)
        return source.each(lambda x: ShiftedMean(x, shift, rows), column, aux, options)

    def proportions(
        self, column: Hashable, aux: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate the share of each category. The shares lie in [0, 1] and sum to 1.

        Parameters
        ----------
        column : label
            A categorical, text or boolean column, or one of up to 100 numeric codes.
        {shared} The dim is ``category``, and the intervals are Wilson's.

        Examples
        --------
        >>> import pandas as pd
        >>> df = pandas_cam.datasets.cohort()
        >>> df["build"] = pd.cut(df["bmi"], [-9, 0, 1, 9], labels=["slim", "middle", "heavy"])
        >>> result = df.cam.proportions("build", aux="wgt")
        >>> result.category.values.tolist(), round(float(result.estimate.sum()), 9)
        (['slim', 'middle', 'heavy'], 1.0)
        """
        source = self._rows(options)
        if len(labels := source.labels(column)) != 1:
            raise CamError(f"proportions takes one column, not {column!r}. describe takes several.")
        return source.run(Proportions(labels[0]), aux, options)

    def crosstab(
        self,
        index: Hashable,
        columns: Hashable,
        aux: Any = None,
        *,
        normalize: Any = False,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate a table of two columns. Its ``.cam.test()`` tests their association.

        Parameters
        ----------
        index, columns : label
            The two columns, which each become a dim. Rows with only one of them help too.
        {aux}
        normalize : {False, True, "all", "index", "columns"}, default False
            As in :func:`pandas.crosstab`: the counts among all rows, or shares that sum to 1 over
            the table, in each of its rows, or in each of its columns.
        {options}

        {returns}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df["build"] = df["bmi"].round().clip(-1, 1)
        >>> shares = df.cam.crosstab("sex", "build", aux="wgt", normalize="index")
        >>> shares.cam.table().shape, shares.cam.test()["df"].item()
        ((2, 3), 2)
        """
        kind = CrossCounts if normalize is False else CrossShares
        return self._rows(options).run(kind(index, columns, normalize), aux, options)

    def agg(self, func: Any = None, aux: Any = None, **named: Any) -> xr.Dataset:
        """Estimate several statistics of several columns, with their joint covariance.

        Parameters
        ----------
        func : str, function, list or dict, optional
            As in pandas: statistics for every numeric column, or ``{column: statistics}``. They are
            "mean", "median", "sum", "var", "std", "count" and "size", or any function of a Series,
            which is bootstrapped. The two counts are those of the rows, and have no ``se``.
        {aux}
        {options}
        **named
            In place of ``func``, keywords such as ``average=("bmi", "mean")``.

        {returns} The dims are ``variable`` and ``statistic``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> result = df.cam.groupby("sex").agg({"bmi": ["mean", "std"]}, aux="wgt")
        >>> result.cam.table().columns.tolist()
        [('bmi', 'mean'), ('bmi', 'std')]
        """
        return self._aggregate(None, func, aux, named)

    def _aggregate(self, columns: Any, func: Any, aux: Any, named: dict[str, Any]) -> xr.Dataset:
        options: Any = {name: named.pop(name) for name in DEFAULTS if name in named}
        return aggregate(self._rows(options), func, named, columns, aux, options)

    def sum(self, column: Any = None, aux: Any = None, **options: Unpack[Keywords]) -> xr.Dataset:
        """Estimate the total over all rows, complete or not; with ``weights``, the population's.

        Parameters
        ----------
        {column}
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> total, mean = df.cam.sum("bmi", aux="wgt"), df.cam.mean("bmi", aux="wgt")
        >>> round(float(total.estimate / mean.estimate))
        600
        """
        return self._rows(options).each(Sum, column, aux, options)

    def ratio(
        self, y: Hashable, x: Hashable, aux: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate the ratio of two means. The baseline is the rows that have both columns.

        Parameters
        ----------
        y, x : label
            The numerator and the denominator.
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> bool(df.cam.ratio("bmi", "wgt", aux="sex").estimate > 1)
        True
        """
        return self._rows(options).run(Ratio(y, x), aux, options)

    def var(self, column: Any = None, aux: Any = None, **options: Unpack[Keywords]) -> xr.Dataset:
        """Estimate a variance. The interval reaches further up, the longer the column's tails.

        Parameters
        ----------
        {column}
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.var(["hgt", "bmi"], aux="wgt").estimate.dims
        ('variable',)
        """
        return self._rows(options).each(Variance, column, aux, options)

    def std(self, column: Any = None, aux: Any = None, **options: Unpack[Keywords]) -> xr.Dataset:
        """Estimate a standard deviation, as the square root of :meth:`var`.

        Parameters
        ----------
        {column}
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> bool(df.cam.std("bmi", aux="wgt").ci_low > 0)
        True
        """
        return self._rows(options).each(StandardDeviation, column, aux, options)

    def cov(
        self, x: Any = None, y: Hashable = None, aux: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate a covariance. Rows with only one of the two columns help even without ``aux``.

        Parameters
        ----------
        {pair}
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.cov("hgt", "wgt", aux="sex").pattern.values.tolist()
        ['hgt']
        """
        return self._rows(options).second_moment("cov", Covariance, x, y, aux, options)

    def corr(
        self, x: Any = None, y: Hashable = None, aux: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate a correlation. The interval is symmetric in Fisher's z.

        As in pandas, ``method`` may also be "pearson" or "spearman". A list such as
        ``["spearman", "imputation"]`` names both kinds of method.

        Parameters
        ----------
        {pair}
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> result = df.cam.corr("hgt", "wgt", aux="sex")
        >>> bool(0 < result.ci_low < result.ci_high < 1)
        True
        >>> df.cam.corr().estimate.sizes
        Frozen({'variable': 3, 'other': 3})
        """
        given: Any = options.get("method", "pooled")
        methods = list(given) if isinstance(given, list | tuple) else [given]
        kind = Spearman if "spearman" in methods else Correlation
        others = [each for each in methods if each not in ("pearson", "spearman")] or ["pooled"]
        if "kendall" in others:
            raise CamError("For Kendall's tau-a, use ustat('kendall', [x, y]).")
        options["method"] = others[0] if len(others) == 1 else given
        return self._rows(options).second_moment("corr", kind, x, y, aux, options)

    def ustat(
        self,
        kernel: str | Callable[..., Any],
        columns: Any,
        aux: Any = None,
        order: int | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate the mean of a symmetric function of several rows.

        Beyond 5,000,000 tuples of rows a seeded sample of them is used, and the standard error
        allows for it.

        Parameters
        ----------
        kernel : "kendall", "gini" or callable
            Kendall's tau-a, Gini's mean difference, or a function that takes ``order``
            mappings of column to array and returns an array.
        columns : label or list of labels
            The numeric columns that the kernel reads.
        {aux}
        order : int, optional
            Rows in a tuple; by default, the number of arguments that the kernel takes.
        {options}

        {returns}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> half_square = lambda a, b: 0.5 * (a["bmi"] - b["bmi"]) ** 2
        >>> result = df.cam.ustat(half_square, ["bmi"], aux="wgt", order=2)
        >>> bool(abs(result.cc_estimate - df["bmi"].var()) < 1e-12)
        True
        """
        source = self._rows(options)
        return source.run(UStatistic(kernel, source.labels(columns), order), aux, options)

    def quantile(
        self, column: Any = None, q: Any = 0.5, aux: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate quantiles. The interval follows the data's own skew and ties.

        Parameters
        ----------
        {column}
        q : float or list of float, default 0.5
            Strictly between 0 and 1. A list adds the dim ``quantile``.
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.quantile("bmi", q=[0.1, 0.5], aux="wgt").estimate.dims
        ('quantile',)
        """
        return self._rows(options).each(lambda x: Quantile(x, q), column, aux, options)

    def median(
        self, column: Any = None, aux: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate a median, as :meth:`quantile` does at 0.5.

        Parameters
        ----------
        {column}
        {shared}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> bool(df.cam.median("bmi", aux="wgt").cc_estimate == df["bmi"].median())
        True
        """
        return self._rows(options).each(Median, column, aux, options)

    def ols(
        self,
        formula: str,
        aux: Any = None,
        *,
        at: Any = None,
        margins: Any = None,
        shift: Any = None,
        shift_rows: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate least-squares coefficients from an incomplete outcome or predictors.

        Without missing values this is statsmodels' fit with ``cov_type="HC1"``.

        Parameters
        ----------
        formula : str
            A statsmodels formula, such as ``"bmi ~ age + sex"``.
        {aux}
        {at}
        {options}

        {returns}
            Coefficients have the dim ``term`` and a ``pvalue``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.ols("bmi ~ sex", aux="wgt").term.values.tolist()
        ['Intercept', 'sex[T.male]']
        >>> df.cam.ols("bmi ~ sex + wgt", margins="sex").estimate.dims
        ('sex',)
        """
        source = self._rows(options)
        rows = source.label_of("shift_rows", shift_rows)
        model = LinearModel(formula, None, {}, at, margins, shift, rows)
        return source.run(model, aux, options)

    def glm(
        self,
        formula: str,
        family: Any = "gaussian",
        aux: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        at: Any = None,
        margins: Any = None,
        shift: Any = None,
        shift_rows: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate the coefficients of a generalised linear model, as :meth:`ols` does.

        Parameters
        ----------
        formula : str
            A statsmodels formula, such as ``"heavy ~ age + sex"``. Unlike statsmodels, it
            models True of a boolean outcome, and the later of two levels of a text or categorical
            one; the attribute ``modelled_level`` names it. For the binomial family the outcome
            may also be two counts, as in ``"successes + failures ~ dose"``.
        family : str or statsmodels family, default "gaussian"
            "binomial" (or "logistic"), "poisson", "gaussian", or a family object.
        {aux}
        offset : label or array, optional
            Added to the linear predictor, with a coefficient of 1.
        exposure : label or array, optional
            Each row's time or size at risk, under a log link. Predictions are per unit of it,
            unless ``at`` has its column.
        {at}
        {options}

        {returns}
            Coefficients have the dim ``term`` and a ``pvalue``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> result = df.cam.glm("I(bmi > 1) ~ sex", family="binomial", aux="wgt")
        >>> bool((result.efficiency > 1).all())
        True
        """
        family = "gaussian" if family is None else family
        source, given = self._rows(options), {"offset": offset, "exposure": exposure}
        offsets = {name: source.label_of(name, v) for name, v in given.items() if v is not None}
        rows = source.label_of("shift_rows", shift_rows)
        model = LinearModel(formula, family, offsets, at, margins, shift, rows)
        return source.run(model, aux, options)

    def ordinal(
        self,
        formula: str,
        aux: Any = None,
        *,
        at: Any = None,
        margins: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate a proportional odds model, logit P(y ≤ k) = cut point k − slopes × terms.

        Parameters
        ----------
        formula : str
            As in :meth:`ols`. The outcome is numeric, or a categorical with its levels in order.
        {aux}
        {chances}
        {options}

        {returns} The dim ``term`` has the slopes and then the cut points.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df["build"] = df["bmi"].round().clip(-1, 1)
        >>> df.cam.ordinal("build ~ sex", aux="wgt").term.values.tolist()
        ['sex[T.male]', '-1/0', '0/1']
        """
        return self._rows(options).run(Ordinal(formula, at, margins), aux, options)

    def multinomial(
        self,
        formula: str,
        aux: Any = None,
        *,
        at: Any = None,
        margins: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate the log odds of each level of an outcome against its first.

        Parameters
        ----------
        formula : str
            As in :meth:`ols`. The attribute ``reference`` names the outcome's first level.
        {aux}
        {chances}
        {options}

        {returns} The dims are ``category`` and ``term``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df["build"] = df["bmi"].round().clip(-1, 1)
        >>> df.cam.multinomial("build ~ sex", aux="wgt", margins="sex").estimate.dims
        ('category', 'sex')
        """
        return self._rows(options).run(Multinomial(formula, at, margins), aux, options)

    def quantreg(
        self,
        formula: str,
        q: Any = 0.5,
        aux: Any = None,
        *,
        at: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate the coefficients of a quantile regression.

        Parameters
        ----------
        formula : str
            As in :meth:`ols`.
        q : float or list of float, default 0.5
            Strictly between 0 and 1. A list adds the dim ``quantile``.
        {aux}
        at : DataFrame or dict, optional
            Values of the predictors. The result then holds the predicted quantiles, by ``point``.
        {options}

        {returns}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.quantreg("bmi ~ sex", q=[0.25, 0.5], aux="wgt").estimate.dims
        ('quantile', 'term')
        """
        return self._rows(options).run(QuantileRegression(formula, q, at), aux, options)

    def survival(
        self, time: Any, event: Any, aux: Any = None, *, at: Any = None, **options: Unpack[Keywords]
    ) -> xr.Dataset:
        """Estimate a Kaplan-Meier curve. It is NaN beyond the last row that is followed.

        Parameters
        ----------
        {event}
        {aux}
        at : time or list of times, optional
            By default, those of the events. Of very many, up to 1,000 are taken.
        {options}

        {returns}
            By ``time``, ``n_risk`` and ``n_events`` count the rows at risk and the events so far.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df["days"], df["dead"] = df["wgt"].rank(), df["bmi"].round().clip(0, 1)
        >>> df.cam.groupby("sex").survival("days", "dead", at=[200, 400]).estimate.dims
        ('sex', 'time')
        """
        source = self._rows(options)
        curve = Survival(source.label_of("time", time), source.label_of("event", event), at)
        return source.run(curve, aux, options)

    def cox(
        self,
        formula: str,
        time: Any,
        event: Any,
        aux: Any = None,
        *,
        entry: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate log hazard ratios by Cox's proportional hazards model, with Efron's ties.

        Without missing values this is R's ``coxph`` with robust standard errors.

        Parameters
        ----------
        formula : str
            The right side of a formula, such as ``"age + C(stage)"``. With ``strata(site)``, each
            site has a baseline hazard of its own.
        {event}
        {aux}
        entry : label or array, optional
            The time after which each row is at risk, on the clock of ``time``.
        {options}

        {returns} The dim is ``term``. ``n_events`` counts those of incomplete rows too.

        Examples
        --------
        >>> import numpy as np
        >>> df = pandas_cam.datasets.cohort()
        >>> days = np.random.default_rng(0).exponential(np.exp(-0.5 * df["wgt"]))
        >>> df["days"], df["dead"] = days.clip(max=2), days < 2
        >>> model = df.cam.cox("bmi + sex", time="days", event="dead", aux="wgt")
        >>> hazard_ratios = model.cam.transform(np.exp)
        >>> bool(hazard_ratios.ci_low.sel(term="bmi") > 1)
        True
        """
        source = self._rows(options)
        labels = map(source.label_of, ("time", "event", "entry"), (time, event, entry))
        model = Cox(formula, *labels)
        return source.run(model, aux, options)

    def solve(
        self,
        psi: Callable[..., Any],
        columns: Any,
        start: Any,
        aux: Any = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate the root of your own estimating equations, with sandwich standard errors.

        Parameters
        ----------
        psi : callable
            ``psi(rows, theta)`` gets a mapping of column to array, without missing values, and an
            array of parameters. It returns one array for each parameter, with a value for each
            row. The estimate makes their means zero. It must be continuous in ``theta``.
        columns : label or list of labels
            The columns that ``psi`` reads. Numbers and booleans come as floats.
        start : list of float, dict or Series
            Where the search begins. A dict or a Series also names the terms.
        {shared} The dim is ``term``, and each has a ``pvalue``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> def huber(rows, theta):
        ...     return [(rows["bmi"] - theta[0]).clip(-1.5, 1.5)]
        >>> result = df.cam.solve(huber, "bmi", start={"location": 0}, aux="wgt")
        >>> result.term.values.tolist(), bool(result.efficiency > 1)
        (['location'], True)
        """
        source = self._rows(options)
        return source.run(Solve(psi, source.labels(columns), start), aux, options)

    def estimate(
        self,
        statistic: Callable[..., Any],
        columns: Any,
        aux: Any = None,
        *,
        n_boot: int = N_BOOT,
        subsample: bool = True,
        progress: bool | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate any statistic of a DataFrame, with bootstrap uncertainty.

        Parameters
        ----------
        statistic : callable
            Takes a DataFrame of ``columns`` without missing values, and returns a number or a
            Series, whose index becomes the dim ``term``. For any kind of row weights it must also
            take a ``weights`` argument.
        columns : label or list of labels
            The columns that the statistic reads.
        {aux}
        n_boot : int, default 400
            Bootstrap replicates.
        subsample : bool, default True
            Compare subsamples of equal size, which centres the contrasts of a biased statistic.
        progress : bool, optional
            Report progress on stderr; by default, once a run passes two seconds.
        {options}

        {returns}

        Examples
        --------
        >>> from scipy.stats import trim_mean
        >>> df = pandas_cam.datasets.cohort()
        >>> trimmed = lambda frame: trim_mean(frame["bmi"], 0.1)
        >>> result = df.cam.estimate(trimmed, "bmi", aux="wgt", n_boot=100)
        >>> bool(result.efficiency > 1)
        True
        """
        source = self._rows(options)
        general = Bootstrapped(statistic, source.labels(columns), n_boot, subsample, progress)
        return source.run(general, aux, options)

    def density(
        self,
        columns: Any,
        aux: Any = None,
        *,
        grid: Any = None,
        at: Any = None,
        bandwidth: Any = None,
        kernel: str = "gaussian",
        bounds: Any = None,
        full_output: bool = False,
        **options: Unpack[Keywords],
    ) -> xr.DataArray | xr.Dataset:
        """Estimate a kernel density. By default it is never negative and integrates to 1.

        Parameters
        ----------
        columns : label or list of labels
            The numeric columns whose joint density is wanted.
        bounds : (low, high) or dict of them by column, optional
            Natural limits, such as ``(0, None)``. The mass that would cross them is reflected.
        {shared_by_curves}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> density = df.cam.density(["hgt", "wgt"], grid=64)
        >>> round(float(density.integrate(["hgt", "wgt"])), 2)
        1.0
        """
        source = self._rows(options)
        curve = Density(source.labels(columns), bounds, grid, at, bandwidth, kernel)
        return curve_result(source.run(curve, aux, options), full_output)

    def regress(
        self,
        response: Hashable,
        columns: Any,
        aux: Any = None,
        *,
        grid: Any = None,
        at: Any = None,
        bandwidth: Any = None,
        kernel: str = "gaussian",
        full_output: bool = False,
        **options: Unpack[Keywords],
    ) -> xr.DataArray | xr.Dataset:
        """Estimate a local constant (Nadaraya-Watson) regression on incomplete features.

        It is NaN at a point that no complete row reaches. Rows without a response, which the
        attribute ``n_without_response`` counts, help through the prediction of it from ``aux``.

        Parameters
        ----------
        response : label
            The column to predict.
        columns : label or list of labels
            The numeric features.
        {shared_by_curves}

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.regress("wgt", "hgt", at={"hgt": [-1.0, 0.0, 1.0]}).dims
        ('point',)
        """
        source = self._rows(options)
        curve = Regression(response, source.labels(columns), grid, at, bandwidth, kernel)
        return curve_result(source.run(curve, aux, options), full_output)

    def describe(
        self,
        columns: Any = None,
        aux: Any = ...,
        *,
        include: Literal["all"] | None = None,
        **options: Unpack[Keywords],
    ) -> xr.Dataset:
        """Estimate the mean of each numeric column, with the other columns as auxiliary variables.

        Identifiers and free text are left out; a warning and the attribute ``left_out`` say which.

        Parameters
        ----------
        columns : label or list of labels, optional
            The columns to describe; by default, every numeric and boolean one. A text or
            categorical column gives the share of each level, labelled as ``"sex=female"``.
        {aux}
        include : "all", optional
            Describe the text and categorical columns too.
        {options}

        {returns} Also ``n_missing``; the dim is ``variable``.

        Examples
        --------
        >>> df = pandas_cam.datasets.cohort()
        >>> df.cam.describe().cam.summary().index.tolist()
        ['hgt', 'wgt', 'bmi']
        >>> df.cam.describe(include="all")["variable"].values.tolist()
        ['sex=female', 'sex=male', 'hgt', 'wgt', 'bmi']
        """
        return self._rows(options).describe(columns, aux, include, options)
