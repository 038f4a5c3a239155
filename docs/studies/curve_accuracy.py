"""The paper's six models: both methods beside full data and imputation. Draws curves.png."""

from collections.abc import Callable
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import DOCS, SMOKE, Rng, kept, punch, repeats, show
from curve_models import DENSITIES, REGRESSIONS
from imputers import forest, pmm

SIZES, SHARES = (200, 500), (0.5,) if SMOKE else (0.25, 0.5, 0.75)


def problem(name: str, rng: Rng) -> tuple[Callable[..., Any], Callable[[np.ndarray], Any]]:
    """How to fit a model's curve, and how to score it: total variation, then squared error."""
    if name in DENSITIES:
        model = DENSITIES[name]
        return (
            lambda frame, **options: frame.cam.density(["x1", "x2"], grid=model.grid(), **options),
            model.errors,
        )
    at = REGRESSIONS[name].features(rng, 500)
    truth = REGRESSIONS[name].curve(at).to_numpy()
    # A point beyond the data's reach is NaN, and is scored as a prediction of zero.
    return (
        lambda frame, **options: frame.cam.regress("y", list(at), at=at, **options),
        lambda curve: (np.nan, np.mean((np.nan_to_num(curve) - truth) ** 2)),
    )


def repeat(name: str, size: int, share: float, rng: Rng) -> dict[str, Any]:
    fit, score = problem(name, rng)
    full = (DENSITIES | REGRESSIONS)[name].frame(rng, size)
    frame = punch(rng, full, {"x1": share})
    default = fit(frame)
    curves = {
        "full data": fit(full),
        "baseline": default["cc_estimate"],
        "classic": fit(frame, method="classic"),
        "default": default,
    }
    if (size, share) == (500, 0.5):
        curves["mean imputation"] = fit(frame.fillna(frame.mean()))
        curves["PMM"] = np.mean([fit(each) for each in pmm(frame, rng, cycles=1)], axis=0)
        curves["forest"] = np.mean([fit(each) for each in forest(frame, "x1", rng)], axis=0)
    return {method: score(np.asarray(curve)) for method, curve in curves.items()}


def main() -> None:
    records = [
        (name, size, share, seed, method, *errors)
        for name, size, share in product(DENSITIES | REGRESSIONS, SIZES, SHARES)
        for seed in range(1 if SMOKE else repeats(100))
        for method, errors in repeat(name, size, share, np.random.default_rng(seed)).items()
    ]
    keys = ["model", "n", "share", "seed", "method"]
    runs = pd.DataFrame(records, columns=[*keys, "TV", "MISE"]).set_index(keys)
    methods = list(runs.index.unique("method"))
    table = {}
    for name, measure in product(DENSITIES | REGRESSIONS, ["TV", "MISE"]):
        errors = runs[measure].xs((name, 500, 0.5)).unstack("method")[methods]
        if errors.notna().all(axis=None):
            scale = errors["baseline"].mean()
            table[f"{name}, {measure}"] = {"baseline × 1,000": f"{1000 * scale:.2f}"}
            table[f"{name}, {measure}"] |= dict(errors.drop(columns="baseline").mean() / scale)
            table[f"{name}, {measure}"]["se of default − classic"] = (
                errors["default"] - errors["classic"]
            ).sem() / scale
    show("n = 500, share 0.5", table)

    mise = runs["MISE"].groupby(["model", "n", "share", "method"]).mean().unstack("method")
    ratios = mise.div(mise["baseline"], axis=0)
    show(
        "MISE ratio: classic, default",
        {
            name: {
                f"n = {n}, {s}": row[["classic", "default"]]
                for (n, s), row in part.droplevel(0).iterrows()
            }
            for name, part in ratios.groupby("model")
        },
    )
    draw(ratios)


def draw(ratios: pd.DataFrame) -> None:
    figure, axes = plt.subplots(
        2, 3, figsize=(9, 5.4), sharex=True, sharey=True, layout="constrained"
    )
    colours = {"classic": "#d1802f", "default": "#1b6ca8", "full data": "#777777"}
    for ax, (name, part) in zip(axes.flat, ratios.groupby("model"), strict=True):
        for (method, colour), (size, style) in product(
            colours.items(), zip(SIZES, ["--", "-"], strict=True)
        ):
            ax.plot(
                SHARES,
                part.loc[(name, size), method],
                style,
                color=colour,
                label=f"{method}, n = {size}",
            )
        ax.axhline(1, color="black", lw=0.6)
        ax.set(title=name, xticks=SHARES)
    figure.supxlabel("share of rows that lack the first feature")
    figure.supylabel("MISE ÷ the baseline's")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(kept(DOCS / "images" / "curves.png"), dpi=90)


if __name__ == "__main__":
    main()
