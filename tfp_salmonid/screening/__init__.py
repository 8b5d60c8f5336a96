"""Ranking of candidate covariate sets."""
