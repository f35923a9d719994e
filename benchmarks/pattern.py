"""One 16x16 pattern on a 181x361 grid, against phased-array-modeling's array_factor_vectorized.

Exits with status 1 unless ours agrees, is 8 times as fast, and needs a tenth of the memory.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from phased_array import array_factor_vectorized

from hil.beams.geometry import Floats, Panel
from hil.beams.pattern import best_gains

ELEMENTS = 16
ROUNDS = 5


def seconds(pattern: Callable[[], Floats]) -> float:
    start_s = time.process_time()
    pattern()
    return time.process_time() - start_s


def peak_bytes(pattern: Callable[[], Floats]) -> int:
    tracemalloc.start()
    pattern()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> int:
    # Random weights, so that nothing is gained from a codeword that factors into two lines.
    codeword = np.random.default_rng(1).normal(size=(ELEMENTS, 2 * ELEMENTS)).view(np.complex128)
    azimuths_deg, elevations_deg = np.linspace(-180, 180, 361), np.linspace(-90, 90, 181)

    # Their array lies in the x-y plane, so our across and up are their x and y.
    azimuth, elevation = np.meshgrid(np.radians(azimuths_deg), np.radians(elevations_deg))
    across, up = np.sin(azimuth) * np.cos(elevation), np.sin(elevation)
    theta, phi = np.arccos(np.cos(azimuth) * np.cos(elevation)), np.arctan2(up, across)
    x, y = np.meshgrid(*[np.arange(ELEMENTS) / 2] * 2)

    def ours() -> Floats:
        panel = Panel(ELEMENTS, ELEMENTS)
        return best_gains(panel, codeword[None], azimuths_deg, elevations_deg)

    def theirs() -> Floats:
        return np.abs(array_factor_vectorized(theta, phi, x, y, codeword.conj(), 2 * np.pi)) ** 2

    expected = theirs()
    error = np.abs(ours() - expected).max() / expected.max()
    our_s, their_s = np.median([(seconds(ours), seconds(theirs)) for _ in range(ROUNDS)], axis=0)
    our_bytes, their_bytes = peak_bytes(ours), peak_bytes(theirs)
    print(f"{'':24}{'CPU time':>12}{'Peak memory':>14}")
    print(f"{'hil':24}{1000 * our_s:9.1f} ms{our_bytes / 1e6:11.1f} MB")
    print(f"{'array_factor_vectorized':24}{1000 * their_s:9.1f} ms{their_bytes / 1e6:11.1f} MB")
    print(f"{'ratio':24}{their_s / our_s:12.0f}{their_bytes / our_bytes:14.0f}")
    print(f"The largest difference is {error:.0e} of the peak gain.")
    return 0 if error < 1e-9 and their_s >= 8 * our_s and their_bytes >= 10 * our_bytes else 1


if __name__ == "__main__":
    sys.exit(main())
