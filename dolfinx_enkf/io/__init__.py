"""Observation files in; fields, history, plots and checkpoints out."""
