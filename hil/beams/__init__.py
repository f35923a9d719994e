"""Geometry, codebooks and patterns: pure mathematics."""
