"""Whether a fit that converged should be believed: the same checks for every model."""
