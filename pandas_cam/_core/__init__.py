"""Patterns, contrasts, weights and standard errors: what every estimator shares."""
