"""A bench's carrier frequency."""

from hil.bench.schema import Bench


def carrier_hz(bench: Bench) -> float:
    """What Alice's front end makes if it names its LO, and otherwise `sim.carrier_ghz`."""
    frontend = bench.alice.frontend
    if frontend.lo_ghz is None:
        return bench.sim.carrier_ghz * 1e9
    sign = 1 if frontend.sideband == "upper" else -1
    return abs(frontend.lo_ghz * frontend.lo_multiplier + sign * frontend.if_ghz) * 1e9
