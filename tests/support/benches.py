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
