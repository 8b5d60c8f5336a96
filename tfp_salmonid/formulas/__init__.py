"""Formulas and priors to design arrays, for every rate of every model. No TensorFlow."""
