"""Success, confidence and slots of `adaptive`, scene by scene, and the time that it takes.

Usage: python benchmarks/adaptive.py [TABLE ...] [--scale 1] [--seed 1] [--data DIR] [--plot FILE]

`--data` is a folder with deepsense/, talon/ and rays/; see docs/adaptive.md. `--plot` draws
claimed confidence against true success over every trial of the tables that ran.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import hil
from hil.assembly.simulation import Simulation
from hil.beams.geometry import to_db
from hil.beams.phase_only import phase_only_beams
from hil.plots.style import COLOURS, new_figure, save_figure
from hil.records.sweep import wilson_interval
from hil.sim_backend.array import SimulatedArray
from hil.sim_backend.channel import Channel
from hil.training.strategies import BUILT_IN

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
from benches import deepsense
from world import Scene, World, run_trials

SECOND = {"sim.second_path.weaker_db": [0, 5]}
ERRORS = {"sim.phase_error_deg": 5, "sim.gain_error_db": 0.5, "training.line_of_sight": True}
# Each scene in the simulator, and in the tests' own model.
SCENES = {
    "one path": (0, {}, {}),
    "second path": (0, SECOND, {"second_path": True}),
    "second path, stronger link": (10, SECOND, {"second_path": True}),
    "Rician K = 10 dB": (0, {"sim.rician_k_db": 10}, {"rician_k_db": 10}),
    "2% bursts": (0, {"sim.bursts": {"share": 0.02, "level_db": 40}}, {"burst_share": 0.02}),
    "1% zeros": (0, {"sim.lost_share": 0.01}, {"lost_share": 0.01}),
    "cosine, 0.7 apart": (
        20,
        {"sim.element": "cosine", "array.spacing_wavelengths": 0.7},
        {"cosine": True, "spacing": 0.7},
    ),
}
VOUCHED = ((8, 20), (16, 20), (8, 0))
HARD = {
    "rooms": (20, {"sim.rooms.line_of_sight": True}),
    "rooms, reflections only": (20, {"sim.rooms.line_of_sight": False}),
    "one RF chain": (4, {"array.rf_chains": 1}),
    "2-bit shifters": (4, {"array.phase_bits": 2}),
    "errors of 30 deg, 2 dB": (4, {"sim.phase_error_deg": 30, "sim.gain_error_db": 2}),
    "uncalibrated": (20, {"sim.phase_error_deg": 180}),
    "Rician K = 0 dB": (10, {"sim.rician_k_db": 0}),
    "second path, 30 slots": (0, SECOND | {"training.max_slots": 30}),
    "weak": (-10, {}),
    "blocked": (20, {"sim.blocked": True}),
}

claims = []


def square(n, **more):
    return hil.load_bench(None, {"array.ny": n, "array.nz": n, "sim.seed": options.seed, **more})


def count(trials):
    return max(round(options.scale * trials), 1)


def show(label, loss_db, confidence, slots, more=""):
    success = loss_db <= 1
    claims.extend(zip(confidence, success, strict=True))
    print(
        f"{label:36}{len(slots):5} trials  success {success.mean():6.1%}  "
        f"confidence {confidence.mean():6.1%}  sure and 3 dB off "
        f"{np.mean((confidence >= 0.9) & (loss_db > 3)):5.1%}  slots {slots.mean():5.1f}{more}",
        flush=True,
    )


def row(label, bench, trials, snr_db=None):
    simulation, results = Simulation(bench), []
    for trial in range(trials):
        simulation.channel.restart(trial, snr_db)
        if bench.sim.rays:
            simulation.channel.advance(trial)
        prober = simulation.prober()
        outcome = BUILT_IN["adaptive"](prober, bench.training)
        score = simulation.score(outcome)
        loss_db = score.loss_db if score and outcome.linked else np.inf
        results.append((loss_db, outcome.confidence, prober.slots, outcome.linked))
    *columns, linked = np.transpose(results)
    label += "" if snr_db is None else f", {snr_db} dB"
    show(label, *columns, f"  linked {linked.mean():.1%}")


def scenes():
    for label, (snr_db, overrides, _) in SCENES.items():
        row(label, square(8, **overrides), count(1000), snr_db)
    for n, snr_db in VOUCHED:
        row(f"line_of_sight, {n}x{n}", square(n, **ERRORS), count(1000), snr_db)


def second_model():
    def world_row(label, scene, **training):
        seeds = [[options.seed, trial] for trial in range(count(400))]
        rows = run_trials(scene, seeds, **training)
        steering = f"  steering gains {rows.steered_db.mean():.2f} dB"
        if training:
            steering += f", {np.sqrt(np.nanmean(rows.error_deg**2)):.2f} deg rms"
        show(f"{label}, {scene.snr_db} dB", rows.loss_db, rows.confidence, rows.slots, steering)

    for label, (snr_db, _, fields) in SCENES.items():
        world_row(label, Scene(snr_db, **fields))
    for n, snr_db in VOUCHED:
        scene = Scene(snr_db, n, error_deg=5, error_db=0.5)
        world_row(f"line_of_sight, {n}x{n}", scene, line_of_sight=True)


def hard():
    for label, (snr_db, overrides) in HARD.items():
        row(label, square(8, **overrides), count(200), snr_db)


def data():
    if options.data is None:
        return print("Give --data for the measured and ray-traced rows.")
    for scenario in (1, 8):
        bench = hil.load_bench(None, deepsense(options.data, scenario))
        row(f"DeepSense scenario {scenario}", bench, count(Simulation(bench).channel.steps))
    talon = {"array.responses": options.data / "talon" / "array_factor_planar.csv"}
    row("Talon", hil.load_bench(None, talon | {"sim.seed": options.seed}), count(1000), 30)
    room = {"sim.rays.file": options.data / "rays" / "L-Room" / "qdOutput.json"}
    for snr_db in (0, 10, 20, 30, 40):
        row("L-Room, 4x4", square(4, **room), count(200), snr_db)
    return None


def speed():
    """CPU time in `hil.train`, split between the arrays, the strategy and the rest."""
    scene, spent = Scene(0), dict.fromkeys(("call", "strategy", "arrays", "slots"), 0.0)

    def timed(name, function):
        def call(*arguments, **keywords):
            started_s = time.process_time()
            result = function(*arguments, **keywords)
            spent[name] += time.process_time() - started_s
            return result

        return call

    def strategy(prober, settings):
        prober.measure = timed("arrays", prober.measure)
        return timed("strategy", BUILT_IN["adaptive"])(prober, settings)

    bench, calls = scene.bench(), count(200)
    for trial in range(-10, calls):
        if trial == 0:  # the first trials fill the caches
            spent.update(dict.fromkeys(spent, 0.0))
        arrays = World(scene, abs(trial) + 1000 * (trial < 0)).arrays
        result = timed("call", hil.train)(bench, arrays=arrays, record=False, strategy=strategy)
        spent["slots"] += result.slots
    probe_ms = 1e3 * (spent["strategy"] - spent["arrays"]) / spent["slots"]
    call_ms = 1e3 * (spent["call"] - spent["strategy"]) / calls
    print(f"Choosing a probe at 8x8: {probe_ms:.2f} ms. hil.train's own work: {call_ms:.2f} ms")


def codebook():
    angles_deg = np.linspace(-45, 45, 181)
    for n in (8, 16, 32):
        panel, tree = square(n).panel("alice"), square(n).tree("alice")
        started_s = time.process_time()
        phase_only_beams(panel, tree)
        print(f"{n}x{n}: designed in {time.process_time() - started_s:.1f} s")
        for design, bits in (("paper", None), *(("phase-only", b) for b in (None, 3, 2))):
            bench = square(n, **{"codebook.design": design, "array.phase_bits": bits})
            array = SimulatedArray(Channel(bench, 60e9), "alice")
            sent = array.transmit({1: hil.build_codebook(bench).codeword(0, 1)})[1]
            gains_db = to_db(panel.gain(sent, angles_deg, angles_deg[:, None]))
            figures = f"worst {gains_db.min():.1f} dB, mean {gains_db.mean():.1f} dB"
            print(f"  {design}, {bits or 'ideal'} bits: {figures}")


def plot(path):
    confidence, success = np.transpose(claims)
    figure = new_figure(8, 3.9)
    panels = figure.subplots(1, 2)
    edges = [0, 0.01, 0.2, 0.4, 0.6, 0.75, 0.85, 0.9, 0.94, 0.97, 0.99, 0.996, 1]
    for axes, least in zip(panels, (0, 90), strict=True):
        axes.plot([0, 100], [0, 100], color="0.5", linewidth=0.8, label="As claimed")
        axes.set(xlim=(least - (100 - least) / 30, 100 + (100 - least) / 30))
        axes.set(ylim=axes.get_xlim(), xlabel="Claimed confidence (%)")
        axes.grid(alpha=0.3)
        for members in (np.digitize(confidence, edges) == n for n in range(1, len(edges))):
            if members.sum() >= 10:
                share = success[members].mean()
                interval = wilson_interval(int(success[members].sum()), int(members.sum()))
                reach = 100 * np.abs(np.subtract(interval, share))[:, None]
                place = 100 * confidence[members].mean(), 100 * share
                axes.errorbar(*place, reach, fmt="o", color=COLOURS[0], ms=4, capsize=2)
    panels[0].set(
        ylabel="Truly within 1 dB (%)", title=f"{len(claims):,} trainings, with 95% intervals"
    )
    panels[1].set(title="The top corner")
    panels[0].legend(frameon=False, loc="lower right")
    save_figure(figure, path)


if __name__ == "__main__":
    tables = {t.__name__: t for t in (scenes, second_model, hard, data, speed, codebook)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of trials")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()}")
    for name in options.tables or tables:
        print(f"# {name}")
        tables[name]()
    if options.plot and claims:
        plot(options.plot)
