"""Benches on a measured channel, and what they play."""

import numpy as np

from hil.bench.load import load_bench
from hil.records.scan import narrow_beams
from hil.training.probes import Probe

ANTENNA = {"ny": 1, "nz": 1, "faces": 1}


def fixed(count, first=0):
    return {
        "beams": {"count": count, "first": first, "from_deg": -45, "to_deg": 45, "width_deg": 7}
    }


def measured_bench(file, alice, bob, strategy="exhaustive", **keys):
    return load_bench(
        {
            "alice": {"array": alice},
            "bob": {"array": bob},
            "training": {"strategy": strategy},
            "sim": {"measured": {"file": str(file), **keys}},
        }
    )


def played(simulation):
    """Every narrow pair's power at every step, as a strategy would read them."""
    prober, steps = simulation.prober(), []
    alice, bob = (narrow_beams(end) for end in prober.ends.values())
    for step in range(simulation.channel.steps):
        simulation.channel.advance(step)
        taken = prober.measure(Probe("alice", (a,), (b,)) for a in alice for b in bob)
        steps.append([measurement.powers for measurement in taken])
    return np.reshape(steps, (-1, len(alice), len(bob)))
