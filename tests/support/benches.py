"""Bench tables that several tests share."""

LOS = {
    "alice": {"azimuth_deg": 30, "elevation_deg": 10},
    "bob": {"azimuth_deg": 200, "elevation_deg": -20},
}
PAPER = {"strategy": "paper"}


def los(alice, bob):
    return {
        node: {"azimuth_deg": azimuth, "elevation_deg": elevation}
        for node, (azimuth, elevation) in (("alice", alice), ("bob", bob))
    }


def pair(result):
    return [(end.face, end.beam) for end in (result.alice, result.bob)]


def deepsense(shared_data, scenario):
    """As overrides."""
    return {
        "alice.array": {"ny": 1, "nz": 1, "faces": 1},
        "bob.array.beams": {"count": 64, "first": 0, "from_deg": -45, "to_deg": 45, "width_deg": 7},
        "sim.measured": {
            "file": next((shared_data / "deepsense").glob(f"scenario{scenario}_*pwr*")),
            "axes": ["step", "bob"],
            "unit": "linear",
        },
    }
