"""Real hardware behind PhasedArray."""
