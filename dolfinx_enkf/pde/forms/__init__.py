"""Read a user's residual: its terms, its structure and its mistakes."""
