"""Channels, impairments and the simulated array."""
