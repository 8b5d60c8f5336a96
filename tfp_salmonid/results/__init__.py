"""Posterior data, estimates and the run folder."""
