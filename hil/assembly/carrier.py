"""A bench's carrier frequency."""

from hil.bench.schema import Bench


def carrier_hz(bench: Bench) -> float:
    """What the first front end that names its LO makes, and otherwise `sim.carrier_ghz`."""
    stated = (bench.alice.frontend.stated_carrier_hz, bench.bob.frontend.stated_carrier_hz)
    return next((abs(hz) for hz in stated if hz is not None), bench.sim.carrier_ghz * 1e9)
