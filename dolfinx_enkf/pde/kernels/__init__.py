"""Compiled code that works on many members at once, and its cache."""
