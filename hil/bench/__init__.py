"""Bench files: their keys, defaults and loading."""
