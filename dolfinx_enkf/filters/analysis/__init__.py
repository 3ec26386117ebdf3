"""Bring the members towards the data."""
