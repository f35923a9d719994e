"""The adaptive strategy: search, climb, look for rivals, verify. See docs/adaptive.md."""

from hil.bench.training_schema import TrainingSettings
from hil.errors import InputError
from hil.training.adaptive.cells import Pair, PairTree
from hil.training.adaptive.climb import Climb
from hil.training.adaptive.rivals import Rivals
from hil.training.adaptive.search import Search
from hil.training.adaptive.sounder import Sounder
from hil.training.prober import Prober
from hil.training.probes import Outcome

# The default budget, in plain descents that read both halves at every step.
_DESCENTS = 8
_LEAST_DEFAULT_SLOTS = 64
# The chance that the look for rivals misses none, as measured in simulated rooms.
_ONE_PATH, _MANY_PATHS, _CUT_SHORT = 0.999, 0.98, 0.85


def adaptive(prober: Prober, settings: TrainingSettings) -> Outcome:
    # One slot is held back for the last check.
    sounder = Sounder(prober, _budget(prober, settings) - 1)
    search = Search(sounder)
    start = search.find()
    if start is None:
        guess = search.guess()
        sounder.explain(guess, "no pair rose above the noise; this is a guess")
        return Outcome(linked=False, alice=guess.alice, bob=guess.bob, confidence=0.0)

    best, confidence = _best_peak(sounder, start)
    sounder.left += 1
    linked = sounder.hears(best)
    snr_db = sounder.levels[best].snr_db
    sounder.explain(best, f"verified at {snr_db:.1f} dB SNR" if linked else "failed its last check")
    return Outcome(
        linked=linked,
        alice=best.alice,
        bob=best.bob,
        snr_db=snr_db,
        confidence=confidence if linked else 0.0,
    )


def _best_peak(sounder: Sounder, first: Pair) -> tuple[Pair, float]:
    """Climb from this pair and from every rival. Return the top, and the chance that it is best."""
    rivals = Rivals(sounder)
    climbs: dict[Pair, Climb] = {}
    start: Pair | None = first
    while start:
        best = rivals.peaks[0] if climbs else first
        climb = Climb(sounder, start)
        climbs[climb.run()] = climb
        rivals.add(start, climb.pair)
        if rivals.peaks[0] != best:
            lead_db = sounder.levels[rivals.peaks[0]].snr_db - sounder.levels[best].snr_db
            what = "a neighbour" if start == first else "another path"
            sounder.explain(rivals.peaks[0], f"{what} reads {lead_db:.1f} dB more", since=best)
        start = rivals.find()
    best = rivals.peaks[0]
    complete = (_MANY_PATHS if rivals.crowded else _ONE_PATH) if rivals.cleared else _CUT_SHORT
    return best, complete * climbs.get(best, Climb(sounder, best)).confidence


def _budget(prober: Prober, settings: TrainingSettings) -> int:
    depth = PairTree(prober.ends).depth
    face_slots = len(prober.ends["alice"].faces) * len(prober.ends["bob"].on_every_face(0, 1))
    if settings.max_slots is None:
        return max(_DESCENTS * (face_slots + 2 * depth), _LEAST_DEFAULT_SLOTS)
    if settings.max_slots < (least := face_slots + depth + 1):
        raise InputError(
            f"training.max_slots is {settings.max_slots}, and these arrays cannot find and check "
            f"a pair in fewer than {least} slots. Raise it."
        )
    return settings.max_slots
