"""Beam training for mmWave and THz testbeds. docs/python-api.md describes the public names."""

import importlib

__version__ = "0.1.0"

# Each name loads on first use, so that `hil --help` does not wait for numpy.
_MODULES = {
    "hil.array.interface": ("Capabilities", "PhasedArray", "Reading"),
    "hil.array.positioner": ("Positioner",),
    "hil.assembly.codebooks": ("build_codebook",),
    "hil.bench.load": ("load_bench",),
    "hil.bench.training_schema": ("TrainingSettings",),
    "hil.errors": (
        "DeviceError",
        "HilError",
        "HilWarning",
        "InputError",
        "LinkError",
        "NoLinkError",
    ),
    "hil.experiments.score": ("score",),
    "hil.experiments.train": ("replay", "train"),
    "hil.records.reader": ("open_run",),
    "hil.training.prober": ("Prober",),
    "hil.training.probes": ("Beam", "CustomBeam", "Decision", "Measurement", "Outcome", "Probe"),
}

__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'hil' has no attribute {name!r}")
