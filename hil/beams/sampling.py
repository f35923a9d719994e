"""Which of a table's directions lie round any other direction, and how much each counts."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hil.beams.geometry import Floats

# A hole in a table is bridged up to this width, or up to three of the table's own steps.
GAP_DEG = 20.0
_EDGE_DEG = 1e-6


class Corners(NamedTuple):
    """Both of shape (directions, corners). The shares add up to 1, or to 0 outside the table."""

    samples: NDArray[np.intp]
    shares: Floats


class Sampling(Protocol):
    def corners(self, azimuths_deg: Floats, elevations_deg: Floats) -> Corners: ...


def sampling(azimuths_deg: Floats, elevations_deg: Floats) -> Sampling:
    """For distinct directions, with azimuths within [-180, 180)."""
    across, column = np.unique(azimuths_deg, return_inverse=True)
    up, row = np.unique(elevations_deg, return_inverse=True)
    if len(across) * len(up) != len(azimuths_deg):
        return _Scattered(azimuths_deg, elevations_deg)
    samples = np.empty((len(up), len(across)), dtype=np.intp)
    samples[row, column] = np.arange(len(row))
    return _Grid(across, up, samples)


class _Axis:
    def __init__(self, angles_deg: Floats, circular: bool) -> None:
        self._places, self._angles_deg = np.arange(len(angles_deg)), angles_deg
        self._single = len(angles_deg) == 1
        if self._single:
            return
        self._gap_deg = max(GAP_DEG, 3 * float(np.median(np.diff(angles_deg))))
        if circular and angles_deg[0] + 360 - angles_deg[-1] <= min(self._gap_deg, 90):
            self._places = np.r_[self._places[-1], self._places, 0]
            self._angles_deg = np.r_[angles_deg[-1] - 360, angles_deg, angles_deg[0] + 360]

    def corners(self, at_deg: Floats) -> Corners:
        if self._single:
            return Corners(np.zeros((len(at_deg), 1), np.intp), np.ones((len(at_deg), 1)))
        low = np.searchsorted(self._angles_deg[1:-1], at_deg)
        above, below = at_deg - self._angles_deg[low], self._angles_deg[low + 1] - at_deg
        inside_deg, step_deg = np.minimum(above, below), above + below
        known = np.where(step_deg > self._gap_deg, -np.abs(inside_deg), inside_deg) >= -_EDGE_DEG
        share = np.clip(above / step_deg, 0, 1)
        shares = np.stack([1 - share, share], axis=1) * known[:, None]
        return Corners(self._places[low[:, None] + (0, 1)], shares)


class _Grid:
    """A full grid, or one cut, which then holds for every angle of the other axis."""

    def __init__(self, across_deg: Floats, up_deg: Floats, samples: NDArray[np.intp]) -> None:
        self._across, self._up = _Axis(across_deg, circular=True), _Axis(up_deg, circular=False)
        self._samples, self._ahead_only = samples, len(across_deg) == 1

    def corners(self, azimuths_deg: Floats, elevations_deg: Floats) -> Corners:
        across, up = self._across.corners(azimuths_deg), self._up.corners(elevations_deg)
        samples = self._samples[up.samples[:, :, None], across.samples[:, None]]
        shares = up.shares[:, :, None] * across.shares[:, None]
        if self._ahead_only:
            shares = shares * (np.abs(azimuths_deg) <= 90)[:, None, None]
        shape = len(samples), samples.shape[1] * samples.shape[2]
        return Corners(samples.reshape(shape), shares.reshape(shape))


class _Scattered:
    def __init__(self, azimuths_deg: Floats, elevations_deg: Floats) -> None:
        from scipy.spatial import Delaunay, KDTree, QhullError

        points = np.stack([azimuths_deg, elevations_deg], axis=1)
        self._samples = np.arange(len(points))
        if np.ptp(azimuths_deg) >= 360 - GAP_DEG:  # the circle closes, so copy across its seam
            seam = np.flatnonzero(np.abs(azimuths_deg) >= 180 - GAP_DEG)
            beyond = points[seam] - np.outer(np.sign(azimuths_deg[seam]), (360, 0))
            points, self._samples = np.r_[points, beyond], np.r_[self._samples, seam]
        try:
            self._triangles = Delaunay(points)
        except QhullError:
            raise ValueError(
                "its directions lie on one slanting line. Give a cut or a grid"
            ) from None
        self._tree = KDTree(points)
        step_deg = float(np.median(np.asarray(self._tree.query(points, k=2)[0])[:, 1]))
        self._reach_deg = max(GAP_DEG / 2, 5 * step_deg)

    def corners(self, azimuths_deg: Floats, elevations_deg: Floats) -> Corners:
        points = np.stack([azimuths_deg, elevations_deg], axis=1)
        found = self._triangles.find_simplex(points, tol=_EDGE_DEG)
        transform = self._triangles.transform[found]
        two = np.einsum("nij,nj->ni", transform[:, :2], points - transform[:, 2])
        shares = np.clip(np.c_[two, 1 - two.sum(axis=1)], 0, 1)
        known = (found >= 0) & (self._tree.query(points)[0] <= self._reach_deg)
        samples = self._samples[self._triangles.simplices[found]]
        return Corners(samples, np.nan_to_num(shares) * known[:, None])
