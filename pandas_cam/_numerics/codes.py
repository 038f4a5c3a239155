"""Whole numbers below a known count, with -1 for none: which occur, and their places among those.

A table of all the numbers is quicker than a sort, unless it is much longer than the codes.
"""

import numpy as np

from pandas_cam._arrays import Array


def _is_sparse(codes: Array, count: int) -> bool:
    return count > 4 * len(codes)


def present(codes: Array, count: int) -> Array:
    """Those that occur, in order."""
    if _is_sparse(codes, count):
        distinct = np.unique(codes)
        return distinct[distinct >= 0]
    # The last place is that of -1.
    occurs = np.zeros(count + 1, bool)
    occurs[codes] = True
    return np.flatnonzero(occurs[:-1])


def places(codes: Array, count: int, among: Array) -> Array:
    """Each code's place among those that are ``present``. That of -1 means nothing."""
    if len(among) == count:
        return codes
    if _is_sparse(codes, count):
        return among.searchsorted(codes)
    table = np.zeros(count, np.intp)
    table[among] = np.arange(len(among))
    return table[codes]
