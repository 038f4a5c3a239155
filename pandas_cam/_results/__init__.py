"""Labelled output: xarray objects, tables and plots."""
