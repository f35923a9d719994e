"""Strategies. They ask for probes and get powers, and do no I/O."""
