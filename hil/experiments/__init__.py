"""Whole runs: a bench goes in, and a result and its record come out."""
