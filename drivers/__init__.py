"""Real hardware behind PhasedArray."""

from hil.drivers.devices import Beamformer

__all__ = ["Beamformer"]
