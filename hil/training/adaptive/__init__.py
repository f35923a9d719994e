"""The adaptive strategy."""
