"""Devices that speak the real wire protocols, over the simulated channel."""
