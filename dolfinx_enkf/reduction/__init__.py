"""Reduced bases, how they are trained, and the Galerkin model on them."""
