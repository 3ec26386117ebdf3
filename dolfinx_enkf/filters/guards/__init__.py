"""Refuse a run that has no meaning, and notice one that has gone wrong."""
