"""Seeded draws of frames, formulas and group keys, for the tests against other libraries."""

import numpy as np
import pandas as pd

ROWS = 360

NUMBERS = [
    "x", "z", "k", "I(x ** 2)", "np.log(p)", "I(x * z)", "I(k ** 2)", "I(k % 2)", "x.abs()",
    "np.clip(z, -1, 1)", "Q('my column')", "day.dt.month", "x.fillna(0)", "doubled(z)",
    "np.where(flag, x, z)", "z.where(z < 1.5)", "I(flag * 1)", "g.str.len()",
]  # fmt: skip
CATEGORIES = [
    "g", "size", "flag", "C(k)", "C(g, Treatment('mid'))", "C(size, Sum)", "C(k, Poly)",
    "I(p > 1)", "I(size0 >= 'medium')", "pd.cut(x, [-9, 0, 9])", "C(day.dt.year)", "z.isna()",
    "C(g, levels=['upper', 'mid', 'lo'])", "g.astype(object).fillna('none')",
    "np.where(p > 1, 'a', 'b')",
]  # fmt: skip
# These read other rows, so only a frame in memory takes them.
WHOLE_COLUMN = [
    "I(x - x.mean())", "I(p > p.median())", "center(p)", "bs(p, df=4)", "x.shift(1)", "z.diff()",
    "p.rank()", "z.rolling(3, min_periods=1).mean()", "x.fillna(x.mean())", "pd.qcut(z, 3)",
    "lagged(z)", "p.cumsum()", "standardize(p)",
]  # fmt: skip
OUTCOMES = ["y", "y", "np.exp(y / 4)", "I(y - z)", "y.fillna(0)"]


def doubled(values):
    return 2 * values + values**3


def lagged(values):
    return values.shift(2)


def frame(rng, plain=False):
    """Columns of assorted dtypes. If ``plain``, only those that a NumPy array can hold."""
    x, z = rng.normal(size=(2, ROWS))
    size = pd.Categorical.from_codes(rng.integers(3, size=ROWS), ["small", "medium", "large"], True)
    data = pd.DataFrame(
        {
            "x": x,
            "z": z,
            "y": x + z + rng.normal(size=ROWS),
            "p": rng.lognormal(size=ROWS),
            "k": rng.integers(1, 5, ROWS),
            "my column": rng.normal(size=ROWS),
            "g": pd.Series(rng.choice(["lo", "mid", "upper"], ROWS), dtype=object),
            "size": size,
            "size0": size[rng.permutation(ROWS)],
            "flag": rng.random(ROWS) < 0.5,
            "day": pd.Timestamp("2019-06-01") + pd.to_timedelta(rng.integers(800, size=ROWS), "D"),
        }
    )
    data["helper"] = data["y"] + rng.normal(size=ROWS)
    data["z"] = data["z"].mask(np.arange(ROWS) % 11 == 5)
    for label in ["x", "y", "g", "size", "my column", "day"]:
        data[label] = data[label].mask(rng.random(ROWS) < rng.choice([0, 0.05, 0.15]))
    data["k"] = data["k"].astype(rng.choice(["int64", "int16", "uint8", "float64"]))
    if not plain:
        data["g"] = data["g"].astype(rng.choice(["object", "category"]))
        data["p"] = data["p"].astype(rng.choice(["float64", "float32"]))
        data["day"] = data["day"].dt.tz_localize(rng.choice([None, "Asia/Tokyo"]))
        data.index = [data.index, data.index[::-1], data.index.astype(str)][rng.integers(3)]
    return data


def formula(rng, factors):
    def term():
        chosen = rng.choice(factors, 2, replace=False)
        return rng.choice([chosen[0], chosen[0], ":".join(chosen), " * ".join(chosen)])

    terms = [term() for _ in range(rng.integers(1, 4))]
    return f"{rng.choice(OUTCOMES)} ~ {rng.choice(['', '', '0 + '])}{' + '.join(terms)}"


def keys(rng, data):
    """One or two keys of any kind that pandas takes, for a frame with a DatetimeIndex."""
    rows = len(data)
    offered = [
        "g", "size", "flag", "k", data["g"], data["x"] > 0, data["k"].iloc[::-1].rename("again"),
        data["k"].iloc[: rows // 2].rename("half"), pd.cut(data["p"], [0, 1, 99]),
        rng.choice(["a", "b"], rows), pd.Categorical(rng.integers(2, size=rows)),
        pd.array(rng.integers(2, size=rows), "Int64"), data.index.quarter,
        lambda when: when.year,
        dict(zip(data.index[::2], rng.integers(2, size=rows), strict=False)),
        pd.Grouper(freq="QS"), pd.Grouper(freq="150D", label="right"), pd.Grouper(key="g"),
        pd.Grouper(key="day", freq="YE"), pd.Grouper(level=0, freq="YS"), data["day"].dt.year,
        data["day"].dt.tz_localize(None).dt.to_period("Y"), data.index.normalize().month > 6,
    ]  # fmt: skip
    chosen = [offered[i] for i in rng.choice(len(offered), rng.integers(1, 3), replace=False)]
    return chosen[0] if len(chosen) == 1 else chosen
