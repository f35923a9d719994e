"""Which narrow pair is best among those near the known paths, and how sure that is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hil.beams.geometry import Floats
from hil.training.adaptive.fit import SCATTERS, Fit, Path, View
from hil.training.adaptive.model import Level, Regime, first_best, moments, normal, ranked
from hil.training.adaptive.patterns import Indices
from hil.training.adaptive.sounder import Pair, Sounder, stacked
from hil.training.score import SUCCESS_LOSS_DB

_MARGIN = 10 ** (SUCCESS_LOSS_DB / 10)
_BEAMS, _BEAMS_IF_FAULTY, _FAULTY = 12, 64, 0.7
# An unread pair that is this likely to be better at all is read, even if only by a little.
_WORTH_A_LOOK = 0.3
# A winner with this many times the power that the known paths give it shows a path of its own.
_UNEXPLAINED = 3
_NEIGHBOURS, _OWN_MISFIT = 10, 0.03
_WARY, _WARY_IF_CLEAN, _WARY_OTHERWISE = Regime(0.0, 0.3, 0.2), 0.005, 0.1


class Verdict(NamedTuple):
    """`risk` is the expected number of these pairs that beat `best` by over 1 dB.

    Reading `next` is expected to lower it by `worth`.
    """

    best: Pair
    risk: float
    next: Pair
    worth: float


def settle(
    sounder: Sounder, paths: Sequence[Path], price: float, spare: int, trusted: Pair | None = None
) -> tuple[Fit, Verdict] | None:
    """Read narrow pairs near the paths while a slot lowers the risk by `price`, leaving `spare`.

    A winner is read twice, unless it is the `trusted` pair. None if no narrow pair was read.
    """
    (alice, bob), paths, unexplained = sounder.nodes, list(paths), set()
    while verdict := _judge(sounder, fit := Fit(sounder, paths)):
        best = verdict.best
        confirmed = best == trusted or sounder.is_frozen or sounder.is_confirmed(best)
        if (
            confirmed
            and best not in unexplained
            and sounder.levels[best].signal > _UNEXPLAINED * fit.field(*best)[0]
        ):
            unexplained.add(best)
            paths.append((View.along(alice, best[0]), View.along(bob, best[1])))
        elif sounder.left <= spare or (confirmed and verdict.worth <= price):
            return fit, verdict
        elif confirmed or (verdict.worth > _WORTH_A_LOOK and sounder.left > spare + 1):
            sounder.insist(verdict.next)
        else:
            sounder.insist(best)
    return None


def _judge(sounder: Sounder, fit: Fit) -> Verdict | None:
    alice, bob = sounder.nodes
    read = [p for p in sounder.levels if alice.narrow[p[0]] and bob.narrow[p[1]]]
    if not read:
        return None
    known = {*read, *sounder.dead}
    pairs = read + [pair for pair in _near(fit) if pair not in known]
    own = stacked([sounder.levels[pair] for pair in read])
    typical = sounder.levels[read[first_best(own.amplitude)]].unread
    levels = Level(
        *(
            np.append(a, np.full(len(pairs) - len(read), b))
            for a, b in zip(own, typical, strict=True)
        )
    )
    is_read = np.arange(len(pairs)) < len(read)

    # A row for each scatter, which the few repeats seldom settle.
    scatter = SCATTERS[0][:, None]
    beams = np.array(pairs).T
    prior = moments(levels, *fit.field(*beams), scatter)
    each = moments(levels, np.where(is_read, levels.signal, prior.mean[0] ** 2), 0, scatter).passing
    blur = np.where(levels.frozen > 0, 1e-9, 1 / levels.count) * each
    surprise = (levels.amplitude - prior.mean) * is_read
    # Where a reading is far from the fit, it is the fit that has failed.
    lasting = np.maximum(prior.lasting, surprise**2 - 3 * blur)
    share = is_read * lasting / (lasting + blur)
    mean, variance = prior.mean + share * surprise, lasting * (1 - share)
    shift, left = _neighbours(
        fit,
        beams,
        ranked(own.amplitude, _NEIGHBOURS),
        fit.scatters @ (share * surprise / np.sqrt(lasting)),
        fit.scatters @ share,
    )
    mean = np.where(is_read, mean, mean + shift * np.sqrt(lasting))
    variance = np.where(is_read, variance, variance * left)
    best = first_best(np.where(is_read, fit.scatters @ mean, 0))

    def chance_over(limit: Floats, mean: Floats, variance: Floats) -> Floats:
        spread = np.sqrt(variance + _MARGIN * own_variance)
        return np.asarray(0.5 - 0.5 * np.tanh(0.9069 * (limit - mean) / spread))

    top, own_variance, floor = mean[:, [best]], variance[:, [best]], levels.floor[best]
    limit = np.sqrt(floor + _MARGIN * np.maximum(top**2 - floor, 0))
    risks = chance_over(limit, mean, variance)
    # A lone low reading may be a stray, and then the pair is as good as unread.
    fits = normal(surprise, prior.lasting + blur)
    stray = (
        is_read * (levels.count == 1) * (levels.frozen == 0) * levels.stray / (levels.stray + fits)
    )
    hidden = stray * chance_over(limit, prior.mean, prior.lasting)
    # The fit may itself have taken up the misfit of a second path, and look better than it is.
    wary = moments(
        levels, *fit.field(beams[0], beams[1], Regime(*np.maximum(fit.regime, _WARY))), scatter
    )
    unsure = _WARY_IF_CLEAN if fit.is_clean else _WARY_OTHERWISE
    hidden += ~is_read * unsure * chance_over(limit, mean, wary.lasting * left)
    risks[:, best] = hidden[:, best] = 0

    # Reading a pair takes away a share of its variance, and about that share of its risk.
    cut = (levels.frozen == 0) * variance**2 / (variance + each)
    contested = risks / (variance + own_variance + 1e-300)
    worth = fit.scatters @ (contested * cut + hidden)
    worth[best] = fit.scatters @ (contested.sum(axis=1) * cut[:, best])
    better = fit.scatters @ chance_over(top, mean, variance)
    worth += ~is_read * (better > _WORTH_A_LOOK) * better
    chosen = first_best(worth)
    risk = float(fit.scatters @ (risks + hidden).sum(axis=1))
    return Verdict(pairs[best], risk, pairs[chosen], float(worth[chosen]))


def _neighbours(
    fit: Fit, beams: Indices, read: Indices, misfits: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """Pairs whose patterns overlap share their misfit, so some that were read tell of the rest.

    This is kriging. It gives each pair's expected misfit in standard deviations, and the share
    of its variance that is left.
    """
    alike = (1 - _OWN_MISFIT) * np.prod(
        [node.overlaps(own, own[read]) for node, own in zip(fit.nodes, beams, strict=True)], axis=0
    )
    among = alike[read] + np.diag(_OWN_MISFIT + 1 / (shares[read] + 1e-9) - 1)
    weights = np.linalg.solve(among, alike.T).T
    return weights @ misfits[read], np.maximum(1 - (weights * alike).sum(axis=1), _OWN_MISFIT)


def _near(fit: Fit) -> dict[Pair, None]:
    count = _BEAMS_IF_FAULTY if fit.regime.error > _FAULTY else _BEAMS
    pairs: dict[Pair, None] = {}
    for path, (mean, variance) in zip(fit.paths, fit.strengths, strict=True):
        beams, amplitudes = [], np.sqrt(mean**2 + variance)
        for node, view, heard in zip(
            fit.nodes, path, (amplitudes.max(axis=1), amplitudes.max(axis=0)), strict=True
        ):
            scores = (view.gains + fit.regime.error) * heard[node.faces] * node.narrow
            beams.append([beam for beam in ranked(scores, count).tolist() if scores[beam]])
        pairs |= dict.fromkeys((a, b) for a in beams[0] for b in beams[1])
    return pairs
