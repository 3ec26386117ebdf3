"""Time steps, and the checks that are made between them."""
