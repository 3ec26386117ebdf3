"""From a UFL residual to "advance this block of states"."""
