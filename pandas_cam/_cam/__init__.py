"""The CAM estimator, θ̂ = θ̂₀ − γ′c. Start with `estimator.py`."""
