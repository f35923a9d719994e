"""Beam training for mmWave and THz testbeds."""

__version__ = "0.1.0"
