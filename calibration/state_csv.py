"""A shifter's states from a table whose columns are known only by their headings."""

import math
import re
from collections.abc import Callable
from pathlib import Path

from hil.calibration.files import State
from hil.errors import InputError
from hil.files.tables import Row, Table, column_key, read_table

_STATE_WORDS = {"state", "code", "word", "index", "setting", "step", "dac", "control", "bias"}
_STATE_WORDS |= {"voltage", "volt", "volts", "v", "vctrl", "vtune", "vbias", "vc", "mv"}
_RADIANS = {"rad", "radian", "radians"}
_ANGLE_UNITS = {"deg", "degree", "degrees"} | _RADIANS
_PHASE_WORDS = {"phase", "angle", "ang", "arg"} | _ANGLE_UNITS
_LOSS_WORDS = {"loss", "il", "attenuation"}
_GAIN_WORDS = {"gain", "db", "mag", "magnitude", "amplitude", "s21"} | _LOSS_WORDS
_REFLECTION_WORDS = {"s11", "s22", "return", "vswr"}


def read_state_csv(path: Path, named: dict[str, str | None]) -> list[State]:
    """`named` gives the heading of the state, phase or gain column, where the user chose one."""
    chosen = {role: column_key(name) for role, name in named.items() if name is not None}

    def is_header(keys: list[str]) -> bool:
        states = {key for key in keys if _is_state(key) or key == chosen.get("state")}
        phases = {key for key in keys if _is_phase(key) or key == chosen.get("phase")}
        return bool(states and phases - states)

    wanted = "a state and a phase (or those that --state-column and --phase-column name)"
    table = read_table(path, "state table", is_header, wanted)

    def column(role: str, fits: Callable[[str], bool]) -> str | None:
        others = {key for other, key in chosen.items() if other != role}
        return _column(path, table, role, chosen.get(role), lambda k: fits(k) and k not in others)

    phase, state, gain = (
        column("phase", _is_phase),
        column("state", _is_state),
        column("gain", _is_gain),
    )
    if state is None or phase is None:
        raise InputError(f"{path} lacks a state or a phase column. Check those that you named.")
    phases_deg = _phases_deg(table, phase)
    gains_db = _gains_db(table, gain) if gain else [0.0] * len(table.rows)
    states: dict[float, State] = {}
    for row, new in zip(
        table.rows, map(State, _states(table, state), gains_db, phases_deg), strict=True
    ):
        if states.setdefault(new.state, new) != new:
            raise row.error(
                f"state {new.state:g} is listed again with other values. "
                "Keep one row for each state, at one frequency."
            )
    return list(states.values())


def whole_numbers(texts: list[str], heading: str = "") -> list[int] | None:
    """The states, if they are written in binary or hexadecimal."""
    texts, words = [text.lower() for text in texts], _words(heading)

    def all_match(pattern: str) -> bool:
        return all(re.fullmatch(pattern, text) for text in texts)

    # Among five states or more of one width, decimal numbers would show some other digit.
    looks_binary = len(texts) > 4 and len(set(map(len, texts))) == 1
    if all_match("0b[01]{1,32}") or (
        (looks_binary or words & {"bin", "binary"}) and all_match("[01]{1,32}")
    ):
        return [int(text, 2) for text in texts]
    if all_match("(0x)?[0-9a-f]{1,8}" if words & {"hex", "hexadecimal"} else "0x[0-9a-f]{1,8}"):
        return [int(text, 16) for text in texts]
    return None


def _words(key: str) -> set[str]:
    """PhaseDeg and GainDB are two words each."""
    return set(re.sub(r"(?<=[a-z1])(deg|rad|db)$", r"_\1", key).split("_"))


def _is_state(key: str) -> bool:
    return bool(_words(key) & _STATE_WORDS) and not _words(key) & (_ANGLE_UNITS | {"db"})


def _is_phase(key: str) -> bool:
    words = _words(key)
    return bool(words & _PHASE_WORDS) and not (_is_state(key) or words & _REFLECTION_WORDS)


def _is_gain(key: str) -> bool:
    words = _words(key)
    return bool(words & _GAIN_WORDS) and not (
        _is_state(key) or words & (_PHASE_WORDS | _REFLECTION_WORDS)
    )


def _column(
    path: Path, table: Table, role: str, chosen: str | None, fits: Callable[[str], bool]
) -> str | None:
    def quoted(keys: list[str]) -> str:
        return ", ".join(f'"{table.headings[key]}"' for key in keys)

    if chosen is not None:
        if chosen not in table.headings:
            raise InputError(
                f"{path} has no such column as --{role}-column names. "
                f"Give one of {quoted(list(table.headings))}."
            )
        return chosen
    candidates = [key for key in table.headings if fits(key)]
    if role == "state" and role in candidates:
        return role
    if len(candidates) > 1:
        raise InputError(
            f"In {path}, several columns could be the {role}: {quoted(candidates)}. "
            f"Name one with --{role}-column."
        )
    return next(iter(candidates), None)


def _states(table: Table, key: str) -> list[float]:
    if codes := whole_numbers([row.cells[key] for row in table.rows], key):
        return list(map(float, codes))
    return [row.number(key) / (1000 if "mv" in _words(key) else 1) for row in table.rows]


def _phases_deg(table: Table, key: str) -> list[float]:
    values = [row.number(key) for row in table.rows]
    if _words(key) & _RADIANS:
        return list(map(math.degrees, values))
    if len(values) > 1 and not _words(key) & _ANGLE_UNITS and max(values) - min(values) < 10:
        raise table.rows[0].error(
            f'"{table.headings[key]}" may be in radians. Add (deg) or (rad) to its heading.'
        )
    return values


def _gains_db(table: Table, key: str) -> list[float]:
    words, values = _words(key), [row.number(key) for row in table.rows]
    if words & {"lin", "linear"}:
        return [_amplitude_db(row, key) for row in table.rows]
    if words & _LOSS_WORDS:  # data sheets write a loss with either sign
        return values if all(value <= 0 for value in values) else [-value for value in values]
    if values and not words & {"db", "gain"} and min(values) >= 0:
        raise table.rows[0].error(
            f'"{table.headings[key]}" may be linear or in dB. Add (dB) or (linear) to its heading.'
        )
    return values


def _amplitude_db(row: Row, key: str) -> float:
    if row.number(key) <= 0:
        raise row.error(f"{key} is {row.cells[key]!r}. A linear amplitude must be above zero.")
    return 20 * math.log10(row.number(key))
