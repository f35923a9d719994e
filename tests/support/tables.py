"""Tables of responses made from element positions and path lengths alone."""

from pathlib import Path

import numpy as np

HORN = {"ny": 1, "nz": 1, "faces": 1}
FAN = {"count": 64, "first": 0, "from_deg": -45, "to_deg": 45, "width_deg": 7}
CUT = [(azimuth, 0) for azimuth in range(-60, 61, 2)]
GRID = [(azimuth, up) for azimuth in range(-48, 49, 4) for up in range(-48, 49, 4)]


def scattered_elements(count=12, seed=3):
    """Positions in wavelengths, and each element's own complex gain."""
    random = np.random.default_rng(seed)
    positions = random.uniform(-1, 1, (count, 3)) * (0.2, 1.5, 0.8)
    return positions, random.uniform(0.5, 1, count) * np.exp(2j * np.pi * random.random(count))


def fields(elements, azimuth_deg, elevation_deg):
    """What each element receives from a far source: a longer path lags."""
    positions, gains = elements
    azimuth, up = np.radians([azimuth_deg, elevation_deg])
    source = 1e6 * np.array(
        [np.cos(up) * np.cos(azimuth), np.cos(up) * np.sin(azimuth), np.sin(up)]
    )
    return gains * np.exp(-2j * np.pi * np.linalg.norm(source - positions, axis=1))


def polar_rows(elements, directions, prefix="", turn_deg=0):
    return [
        f"{prefix}{number},{azimuth + turn_deg},{up},{20 * np.log10(abs(value)):.4f},"
        f"{np.angle(value, deg=True):.3f}"
        for azimuth, up in directions
        for number, value in enumerate(fields(elements, azimuth, up), 1)
    ]


def write(name, header, rows):
    Path(name).write_text("\n".join([header, *rows]) + "\n")
    return name


def write_polar(elements, directions, name="elements.csv"):
    header = "element,azimuth_deg,elevation_deg,gain_db,phase_deg"
    return write(name, header, polar_rows(elements, directions))


def write_two_faces(name="faces.csv", turn_deg=90):
    """Each face and mode has its own elements. Return them."""
    elements = {
        (face, mode): scattered_elements(8, seed=10 * face + len(mode) + (mode == "tx"))
        for face in (1, 2)
        for mode in ("tx", "rx")
    }
    rows = [
        row
        for (face, mode), own in elements.items()
        for row in polar_rows(own, CUT, f"{face},{mode},", turn_deg * (face - 1))
    ]
    write(name, "face,mode,element,azimuth_deg,elevation_deg,gain_db,phase_deg", rows)
    return elements


def write_kit(name="kit.csv"):
    """Two faces with different beams, oddly numbered, and a wide one among them."""
    rows = [f"1,{100 - 2 * n},{-35 + 10 * n},0,11" for n in range(8)] + ["1,0,0,0,80"]
    rows += [f"2,{200 + n},{60 + 15 * n},0,16" for n in range(5)]
    return write(name, "face,beam,azimuth_deg,elevation_deg,width_deg", rows)
