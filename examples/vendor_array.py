"""Another vendor's array behind PhasedArray. Run it with `hil train examples/vendor_array.toml`.

`Kit` stands where the vendor's SDK would, so that this runs with no hardware. Replace it, and
keep the shape of `KitArray`.
"""

from pathlib import Path

import numpy as np

import hil

PHASE_STEP_DEG = 360 / 64


class KitArray(hil.PhasedArray):
    def __init__(self, node: str, wanted: hil.Capabilities, air: str) -> None:
        """`wanted` is the array that the bench file describes. The rest are its `options`."""
        self._kit = Kit(node, Path(air))

    @property
    def capabilities(self) -> hil.Capabilities:
        return hil.Capabilities(ny=4, nz=4, devices={"kit": self._kit.serial_number})

    def transmit(self, beams):
        applied = self._steer(beams)
        self._kit.set_transmitter(on=True)
        return {1: applied}

    def receive(self, beams):
        self.silence()
        applied = self._steer(beams)
        power_dbm, noise_dbm = self._kit.read_dbm()
        # Readings are linear. All elements are at full drive, so there is no norm to divide by.
        return {1: hil.Reading(10 ** (power_dbm / 10), 10 ** (noise_dbm / 10), applied)}

    def silence(self) -> None:
        self._kit.set_transmitter(on=False)

    def _steer(self, beams):
        self.validate(beams)
        # Hardware multiplies by the conjugate. A wrong sign here mirrors every beam.
        phases_deg = np.round(-np.angle(beams[1], deg=True) / PHASE_STEP_DEG) * PHASE_STEP_DEG
        self._kit.set_phases_deg(phases_deg % 360)
        return np.exp(-1j * np.radians(phases_deg)) / np.sqrt(phases_deg.size)


class Kit:
    """A make-believe 4x4 kit. Its "air" is a folder that the two nodes share."""

    def __init__(self, node: str, air: Path) -> None:
        air.mkdir(parents=True, exist_ok=True)
        self.serial_number = f"stand-in {node}"
        self._own, self._peer = (
            air / f"{n}.npy" for n in ("alice", "bob")[:: 1 if node == "alice" else -1]
        )
        azimuth, elevation = np.radians({"alice": (25, 15), "bob": (-20, -25)}[node])
        rows, columns = np.indices((4, 4))
        along = columns * np.sin(azimuth) * np.cos(elevation) + rows * np.sin(elevation)
        self._path_phases = np.exp(1j * np.pi * along)
        self._random = np.random.default_rng(1)
        self._gain = 0j

    def set_phases_deg(self, phases_deg) -> None:
        self._gain = (np.exp(1j * np.radians(phases_deg)) * self._path_phases).sum() / 4

    def set_transmitter(self, on: bool) -> None:
        np.save(self._own, self._gain * on)

    def read_dbm(self) -> tuple[float, float]:
        signal = 30 * self._gain * np.load(self._peer)
        noise = complex(*self._random.normal(0, np.sqrt(0.5), 2))
        return 20 * np.log10(abs(signal + noise)) - 90, -90
