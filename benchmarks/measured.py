"""The figures of docs/measured.md. The argument is the folder of DeepSense's .npy files."""

import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np

from hil.assembly.simulation import Simulation
from hil.bench.load import load_bench
from hil.errors import HilWarning
from hil.training.detection import Peak, peaks
from hil.training.probes import Beam, Probe

STEPS_OF_NOISE = 4000


def best_peaks(file: Path, noise: float | None = None) -> list[Peak]:
    values = np.load(file)
    beams = {"count": values.shape[1], "from_deg": -45, "to_deg": 45, "width_deg": 7}
    tables = {
        "alice": {"array": {"ny": 1, "nz": 1, "faces": 1}},
        "bob": {"array": {"beams": beams}},
        "sim": {"measured": {"file": str(file), "axes": ["step", "bob"], "noise": noise}},
    }
    simulation = Simulation(load_bench(tables))
    prober, found = simulation.prober(), []
    for step, best in enumerate(values.argmax(axis=1).tolist()):
        simulation.channel.advance(step)
        found += peaks(prober.measure([Probe("alice", (Beam(1, 0, 1),), (Beam(1, 0, best + 1),))]))
    return found


def heard(found: list[Peak]) -> float:
    return float(np.mean([peak.is_pilot(looks=24) for peak in found]))


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", HilWarning)
    for file, noise in product(sorted(folder.glob("*_pwr_*.npy")), (None, 0.018)):
        found = best_peaks(file, noise)
        floor, averages = np.median([peak.noise for peak in found]), found[0].averages
        print(f"{file.name}, noise {noise}: {floor:.4f}, {averages} averages, {heard(found):.2%}")
    random = np.random.default_rng(7)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "noise.npy"
        for samples, shape in product(
            (1, 10, 200, 2000), ((2, 8), (10, 64), (2000, 16), (500, 256))
        ):
            found = []
            while len(found) < STEPS_OF_NOISE:
                np.save(file, random.gamma(samples, 1 / samples, shape))
                found += best_peaks(file)
            print(f"noise of {samples} samples, shape {shape}: {heard(found):.3%}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
