"""Beam training for mmWave and THz testbeds."""
