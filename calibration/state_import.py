"""A state table from a network analyser's measurements."""

from pathlib import Path

import msgspec

from hil.calibration.files import StateFile, now
from hil.calibration.state_csv import read_state_csv
from hil.calibration.touchstone import is_touchstone, read_touchstone_folder
from hil.errors import InputError
from hil.limits import MAX_STATES

_MAX_FREQUENCY_GHZ = 10_000


def import_states(
    path: Path,
    frequency_ghz: float | None = None,
    *,
    phase_column: str | None = None,
    state_column: str | None = None,
    gain_column: str | None = None,
) -> StateFile:
    """Read a folder of Touchstone files at `frequency_ghz`, or a CSV, which only records it."""
    if frequency_ghz is not None and not 0 < frequency_ghz <= _MAX_FREQUENCY_GHZ:
        raise InputError(f"--frequency-ghz is {frequency_ghz:g}. Give it in GHz, as in 5.8.")
    frequency_hz = None if frequency_ghz is None else float(round(frequency_ghz * 1e9))
    named = {"phase": phase_column, "state": state_column, "gain": gain_column}
    if is_touchstone(path) and not path.is_dir():
        raise InputError(f"{path} is one state. Name the folder that holds all of them.")
    if not path.is_dir():
        states = read_state_csv(path, named)
    elif any(named.values()):
        raise InputError(f"{path} is a folder, and only a CSV has columns. Leave that option out.")
    else:
        states = read_touchstone_folder(path, frequency_hz)
    if not 2 <= len(states) <= MAX_STATES:
        raise InputError(f"{path} has {len(states)} state(s). Give from 2 to {MAX_STATES}.")
    states.sort(key=lambda state: state.state)
    file = StateFile(date=now(), carrier_hz=frequency_hz, source=path.resolve().name, states=states)
    try:
        return msgspec.convert(msgspec.to_builtins(file), StateFile)
    except msgspec.ValidationError as error:
        raise InputError(f"{path} holds an impossible value: {error}. Check its units.") from error
