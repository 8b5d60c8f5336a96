"""Plots and the report page, made from a saved run alone."""
