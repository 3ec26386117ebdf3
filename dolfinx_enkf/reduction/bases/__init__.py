"""Orthonormal bases, and the POD that finds them."""
