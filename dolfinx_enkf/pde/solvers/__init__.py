"""Linear and nonlinear solvers that a block of members shares."""
