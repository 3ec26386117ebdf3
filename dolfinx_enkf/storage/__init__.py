"""Blocks on disk, in files that are whole or absent."""
