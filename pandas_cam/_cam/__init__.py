"""The estimator θ̂ = θ̂₀ − γ′c.

Start with ``estimator.py``. A statistic gives it a ``baseline.py``. Then ``contrasts.py`` gives c,
Ω and Λ, and ``gamma.py`` gives γ.
"""
