"""What a statistic says about itself, and all that it needs to import for that.

Start with ``statistic.py``. ``moments.py``, ``model.py`` and ``several.py`` have
the kinds that get more.
"""

from pandas_cam._cam.baseline import Expected
from pandas_cam._cam.equations import Solution
from pandas_cam._cam.estimate import Estimate, Transform
from pandas_cam._cam.report import Report
from pandas_cam._cam.scales import Fisher, LogOfVariance, Scale, Wilson
from pandas_cam._cam.user_controls import Columns
from pandas_cam._contract.drawn import CompleteRows
from pandas_cam._contract.model import Model
from pandas_cam._contract.moments import OfCovariance, OfMeans
from pandas_cam._contract.several import OfClasses, Several
from pandas_cam._contract.statistic import Equation, Everyone, Fit, Statistic, unit_product
from pandas_cam._input.inputs import (
    AnyColumn,
    Duration,
    Entry,
    Event,
    Input,
    Levels,
    Number,
    Ranked,
    RankedDuration,
    Response,
    Strata,
    Terms,
)
from pandas_cam._outcome_model.conditional import Normal
