"""Observation operators on blocks of states."""
