"""A shifter's states from a folder with one Touchstone file for each."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from hil.beams.geometry import Floats, Weights, to_db
from hil.calibration.files import State
from hil.calibration.state_csv import whole_numbers
from hil.errors import InputError
from hil.files.text import read_text
from hil.limits import MAX_STATES, MAX_TABLE_BYTES

_SUFFIX = re.compile(r"\.(s\d\d?p|ts)", re.ASCII | re.IGNORECASE)
_NUMBER = re.compile(r"(-?)(0x[0-9a-f]+|\d+(?:[.,p]\d+)?)(\s?mv)?", re.ASCII)
_UNITS, _FORMATS = ("hz", "khz", "mhz", "ghz"), ("ma", "db", "ri")


def is_touchstone(path: Path) -> bool:
    # A Mac leaves a hidden twin of each file on a USB stick.
    return bool(_SUFFIX.fullmatch(path.suffix)) and not path.name.startswith(".")


def read_touchstone_folder(folder: Path, frequency_hz: float | None) -> list[State]:
    """S21 in each state, with the phase unwrapped from the lowest state up."""
    try:
        paths = sorted(filter(is_touchstone, folder.iterdir()))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from error
    if not 2 <= len(paths) <= MAX_STATES:
        raise InputError(
            f"{folder} holds {len(paths)} Touchstone file(s). Give a folder with one .s2p file "
            f"for each of 2 to {MAX_STATES} states."
        )
    states = sorted(_states_by_name(paths).items())
    responses = np.array([_at(path, *_read_s21(path), frequency_hz) for _, path in states])
    gains_db, phases_deg = to_db(np.abs(responses) ** 2), np.degrees(np.unwrap(np.angle(responses)))
    return [
        State(state, round(float(gain), 6), round(float(phase), 6))
        for (state, _), gain, phase in zip(states, gains_db, phases_deg, strict=True)
    ]


def _states_by_name(paths: list[Path]) -> dict[float, Path]:
    """Of several numbers in the names, the state is the one that varies."""
    found = [list(_NUMBER.finditer(path.stem.lower())) for path in paths]
    for path, numbers in zip(paths, found, strict=True):
        if not numbers or len(numbers) != len(found[0]):
            raise InputError(
                f"The name of {path} does not tell its state as the others do. "
                "Name every file like V2.5.s2p or state_12.s2p, and move other files away."
            )
    varying = [c for c in zip(*found, strict=True) if len({match[0] for match in c}) > 1]
    if len(varying) != 1:
        raise InputError(
            f"In the file names of {paths[0].parent}, {len(varying)} numbers vary. "
            "Rename them so that only the state does, as in V2.5.s2p or state_12.s2p."
        )
    states: dict[float, Path] = {}
    for state, path in zip(_values(varying[0]), paths, strict=True):
        if states.setdefault(state, path) != path:
            raise InputError(f"{states[state]} and {path} are both state {state:g}. Keep one.")
    return states


def _values(matches: tuple[re.Match[str], ...]) -> list[float]:
    if codes := whole_numbers([match[2] for match in matches]):
        return list(map(float, codes))
    # In state-1, state-2 the dash joins; in V-1, V0 or bias_-1 it is a sign.
    joins = all(m[1] and m.string[: m.start()][-1:].isalnum() for m in matches)
    return [
        (int(m[2], 16) if "x" in m[2] else float(re.sub("[,p]", ".", m[2])))
        * (-1 if m[1] and not joins else 1)
        / (1000 if m[3] else 1)
        + 0.0
        for m in matches
    ]


def _read_s21(path: Path) -> tuple[Floats, Weights]:
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise InputError(
            "Touchstone files need scikit-rf. Install it with: pip install scikit-rf"
        ) from error
    # Text, never a path: given a path, scikit-rf's Network tries to unpickle the file.
    file = io.StringIO(_tidy(path, read_text(path, "Touchstone file", MAX_TABLE_BYTES)))
    file.name = f"state{path.suffix.lower()}"
    try:
        with warnings.catch_warnings(action="ignore"):
            frequencies_hz, matrices = Touchstone(file).get_sparameter_arrays()
    except Exception as error:  # its parser raises whatever the bad line leads to
        raise InputError(
            f"{path} is not a valid Touchstone file: {error}. Export it from the analyser again."
        ) from error
    if not len(frequencies_hz) or matrices.shape[1] < 2:
        raise InputError(f"{path} holds no S21. Measure through the shifter, from port 1 to 2.")
    s21 = matrices[:, 1, 0]
    if not (np.isfinite(frequencies_hz).all() and np.isfinite(s21).all()):
        raise InputError(f"{path} holds NaN or infinity. Measure this state again.")
    if not s21.any():
        raise InputError(f"S21 is zero in {path}. Measure through the shifter, from port 1 to 2.")
    order = np.argsort(frequencies_hz)
    return frequencies_hz[order], s21[order]


def _tidy(path: Path, text: str) -> str:
    """Drop comments and any title, and undo what a locale or a spreadsheet does to numbers."""
    text = text.lower().replace("\N{MINUS SIGN}", "-").replace(";", " ")
    lines = [" ".join(line.partition("!")[0].split()) for line in text.split("\n")]
    options = [n for n, line in enumerate(lines) if line.startswith("#")]
    known = {*_UNITS, *_FORMATS}
    option = next((n for n in options if known & set(lines[n][1:].split())), None)
    if option is None:
        raise InputError(
            f"{path} does not give its units and format. Add a line such as: # Hz S RI R 50"
        )
    head = [line for line in lines[:option] if line.startswith("[")]
    body = [line for line in lines[option + 1 :] if not line.startswith("#")]
    data = "\n".join(body)
    data = data.replace(",", " " if "." in data else ".")
    return "\n".join([*head, _option_line(lines[option]), data])


def _option_line(line: str) -> str:
    """The format allows any order and omissions; scikit-rf does not."""
    words = line[1:].split()

    def pick(choices: tuple[str, ...], default: str) -> str:
        return next((word for word in words if word in choices), default)

    ohms = "".join(words[words.index("r") + 1 :][:1]) if "r" in words else "50"
    kind = pick(("s", "y", "z", "g", "h"), "s")
    return f"# {pick(_UNITS, 'ghz')} {kind} {pick(_FORMATS, 'ma')} r {ohms.replace(',', '.')}"


def _at(path: Path, frequencies_hz: Floats, s21: Weights, frequency_hz: float | None) -> complex:
    low_hz, high_hz = frequencies_hz[[0, -1]]
    if frequency_hz is None and low_hz == high_hz:
        return complex(s21[0])
    if frequency_hz is None or not low_hz * (1 - 1e-9) <= frequency_hz <= high_hz * (1 + 1e-9):
        raise InputError(
            f"{path} covers {low_hz / 1e9:g} to {high_hz / 1e9:g} GHz. "
            "Give --frequency-ghz within that range."
        )
    # In polar form: a cable turns the phase between points, and a chord would lose amplitude.
    amplitude = np.interp(frequency_hz, frequencies_hz, np.abs(s21))
    phase = np.interp(frequency_hz, frequencies_hz, np.unwrap(np.angle(s21)))
    return complex(amplitude * np.exp(1j * phase))
