"""Cheap levels on a reduced basis."""
