"""Ensembles in any space, their covariances and norms, and the state of a filter."""
