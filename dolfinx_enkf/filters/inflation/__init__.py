"""Widen a covariance that has become too narrow."""
