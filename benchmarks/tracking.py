"""Tracking along a ray scene, against training afresh at each step.

Usage: python benchmarks/tracking.py qdOutput.json [--snr-db 40]
"""

import argparse
import math

import numpy as np

from hil.assembly.simulation import Simulation
from hil.bench.load import load_bench
from hil.training.adaptive.strategy import adaptive
from hil.training.probes import Outcome
from hil.training.tracking import Tracker


def walk(label, bench, tracking):
    simulation = Simulation(bench)
    prober = simulation.prober()
    tracker = Tracker(prober, adaptive, bench.training, bench.tracking)
    losses_db = []
    for step in range(simulation.channel.steps):
        simulation.channel.advance(step)
        if tracking:
            pair = tracker.step().pair
            outcome = pair and Outcome(linked=True, alice=pair.alice, bob=pair.bob)
        else:
            outcome = adaptive(prober, bench.training)
        score = outcome and outcome.linked and simulation.score(outcome)
        losses_db.append(score.loss_db if score else math.inf)
    within_1, within_3 = (np.mean(np.array(losses_db) <= limit_db) for limit_db in (1, 3))
    print(
        f"{label:22} within 1 dB {within_1:6.1%}  within 3 dB {within_3:6.1%}  "
        f"slots a step {prober.slots / len(losses_db):.1f}"
    )
    return prober.slots


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rays", help="a ray file of the NIST Q-D software")
    parser.add_argument("--snr-db", type=float, default=40)
    arguments = parser.parse_args()
    bench = load_bench({"sim": {"snr_db": arguments.snr_db, "rays": {"file": arguments.rays}}})
    share = walk("tracking", bench, True) / walk("training at each step", bench, False)
    print(f"Tracking takes {share:.0%} of the slots.")
