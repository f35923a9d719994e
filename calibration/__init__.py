"""Over-the-air calibration, state tables and their files."""
