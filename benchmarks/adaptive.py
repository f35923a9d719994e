"""Success and slots of `adaptive`, its false links, and the time that it takes to choose a probe.

Usage: python benchmarks/adaptive.py [TABLE ...] [--scale 1]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from hil.assembly.codebooks import build_codebook
from hil.assembly.simulation import Simulation
from hil.beams.geometry import to_db
from hil.beams.phase_only import phase_only_beams
from hil.bench.load import load_bench
from hil.sim_backend.array import SimulatedArray
from hil.sim_backend.channel import Channel
from hil.training.strategies import BUILT_IN

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
from rooms import write_rooms

VARIANTS = {
    "one RF chain": {"array.rf_chains": 1},
    "cosine elements": {"sim.element": "cosine"},
    "3 bits": {"array.phase_bits": 3},
    "2 bits": {"array.phase_bits": 2},
    "errors of 30 deg, 2 dB": {"sim.phase_error_deg": 30, "sim.gain_error_db": 2},
    "paper codebook": {"codebook.design": "paper"},
    "max_slots 30": {"training.max_slots": 30},
}


def square(n, **more):
    return load_bench(None, {"array.ny": n, "array.nz": n, **more})


def row(label, bench, snr_db, trials):
    """Print one line of figures, and return the mean slots."""
    simulation, strategy, results = Simulation(bench), BUILT_IN[bench.training.strategy], []
    for trial in range(max(round(trials), 1)):
        simulation.channel.restart(trial, snr_db)
        simulation.channel.advance(trial if bench.sim.rays else 0)
        prober = simulation.prober()
        outcome = strategy(prober, bench.training)
        score = simulation.score(outcome)
        success = bool(outcome.linked and score and score.success)
        results.append((success, outcome.linked, outcome.confidence or 0, prober.slots))
    success, linked, confidence, slots = np.mean(results, axis=0)
    print(
        f"{label:26}{snr_db:4} dB {len(results):6} trials  success {success:7.2%}  "
        f"linked {linked:7.2%}  confidence {confidence:6.1%}  slots {slots:5.1f}",
        flush=True,
    )
    return slots


def codebook(scale):
    angles_deg = np.linspace(-45, 45, 181)
    for n in (8, 16, 32):
        panel, tree = square(n).panel("alice"), square(n).tree("alice")
        started_s = time.process_time()
        phase_only_beams(panel, tree)
        print(f"{n}x{n}: designed in {time.process_time() - started_s:.1f} s")
        for design, bits in (("paper", None), *(("phase-only", b) for b in (None, 3, 2))):
            bench = square(n, **{"codebook.design": design, "array.phase_bits": bits})
            array = SimulatedArray(Channel(bench, 60e9), "alice")
            sent = array.transmit({1: build_codebook(bench).codeword(0, 1)})[1]
            gains_db = to_db(panel.gain(sent, angles_deg, angles_deg[:, None]))
            figures = f"worst {gains_db.min():.1f} dB, mean {gains_db.mean():.1f} dB"
            print(f"  {design}, {bits or 'ideal'} bits: {figures}")


def reference(scale):
    for n, snr_db in ((8, 30), (8, 4), (8, 0), (8, -2), (16, 2), (16, -2), (16, -4)):
        slots = row(f"{n}x{n}", square(n), snr_db, scale * (4000 if snr_db == 30 else 2000))
        repeats = int(np.ceil(slots / (4 * square(n).tree("alice").depth + 2)))
        paper = square(n, **{"training.strategy": "paper", "training.repeats": repeats})
        row(f"  paper, {repeats} repeats", paper, snr_db, scale * 2000)


def blocked(scale):
    row("blocked", square(8, **{"sim.blocked": True}), 20, scale * 2000)


def variants(scale):
    for label, overrides in VARIANTS.items():
        row(label, square(8, **overrides), 4, scale * 300)
    for n, snr_db in ((8, -6), (8, -10), (32, 0)):
        row(f"{n}x{n}", square(n), snr_db, scale * 200)


def rooms(scale):
    count = max(round(scale * 300), 1)
    with tempfile.TemporaryDirectory() as folder:
        for label, seen in (("rooms, line of sight", True), ("rooms, reflections only", False)):
            path = write_rooms(Path(folder) / "rooms.json", count, seen, seed=1)
            row(label, square(8, **{"sim.rays.file": path}), 40, count)


def speed(scale):
    """Time between one reading's arrival and the next probe, so the simulator is left out."""
    simulation = Simulation(bench := square(8))
    gaps_s = []
    for trial in range(-50, round(scale * 300)):
        simulation.channel.restart(abs(trial) + 1000 * (trial < 0), 4)
        prober = simulation.prober()
        marks_s, measure = [time.process_time()], prober.measure

        def timed(probes, marks_s=marks_s, measure=measure):
            marks_s.append(time.process_time())
            measurements = measure(probes)
            marks_s.append(time.process_time())
            return measurements

        prober.measure = timed
        BUILT_IN["adaptive"](prober, bench.training)
        if trial >= 0:  # the first trials fill the caches
            gaps_s += list(np.diff(marks_s)[::2])
    mean_ms, slow_ms = 1e3 * np.mean(gaps_s), 1e3 * np.percentile(gaps_s, 99)
    print(f"Choosing a probe at 8x8: mean {mean_ms:.2f} ms, 99th percentile {slow_ms:.2f} ms")


if __name__ == "__main__":
    tables = {t.__name__: t for t in (codebook, reference, blocked, variants, rooms, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of trials")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()}")
    for name in arguments.tables or tables:
        tables[name](arguments.scale)
