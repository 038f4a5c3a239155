"""The two methods, part by part. ``Method`` says what each part is."""

from pandas_cam._cam.gamma import classic_gamma, shrunk_gamma
from pandas_cam._options import Method
from pandas_cam._plan.patterns import frequent_sets, one_set_per_pattern
from pandas_cam._statistics.custom.black_box import drawn_rows, predicted_rows
from pandas_cam._statistics.regression.controls import expected_scores, plugged_in_scores

POOLED = Method(
    "pooled",
    candidate_sets=frequent_sets,
    gamma=shrunk_gamma,
    regression_controls=expected_scores,
    filled_rows=drawn_rows,
    requires_auxiliary=False,
    outcome_model=True,
    augmented=True,
    small_sample=True,
    weights_are_copies=True,
)

# Cannings and Fan's estimator, to the letter.
CLASSIC = Method(
    "classic",
    candidate_sets=one_set_per_pattern,
    gamma=classic_gamma,
    regression_controls=plugged_in_scores,
    filled_rows=predicted_rows,
    requires_auxiliary=True,
    outcome_model=False,
    augmented=False,
    small_sample=False,
    weights_are_copies=False,
)
