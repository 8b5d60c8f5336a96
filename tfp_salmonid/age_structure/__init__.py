"""Cohorts that grow and die, seen through length frequencies: what the cohort and integrated models share."""
