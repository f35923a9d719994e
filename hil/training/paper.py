"""Phase 1 and Phase 2 as published."""

import math
from collections.abc import Mapping

from hil.array.interface import Node, peer_of
from hil.bench.training_schema import TrainingSettings
from hil.errors import InputError
from hil.training.detection import Peak, peaks
from hil.training.prober import Prober
from hil.training.probes import Beam, End, Outcome, Probe, Setting


def check_hierarchy(ends: Mapping[Node, End]) -> None:
    for node, end in ends.items():
        if any(end.codebook.on(face).tree.flat for face in end.faces):
            kind = "a flat codebook.file"
            if not end.codebook.panel.takes_weights:
                kind = "fixed beams"
            elif not end.capabilities.takes_weights:
                kind = "only the narrow beams of sim.measured"
            raise InputError(
                f"The paper strategy descends a binary hierarchy of beams, and {node} has {kind}. "
                'Set training.strategy to "adaptive" or "exhaustive".'
            )


def paper(prober: Prober, settings: TrainingSettings) -> Outcome:
    check_hierarchy(prober.ends)

    def choose(node: Node, sends: list[Setting], receives: list[Setting]) -> Peak:
        return _strongest(prober, node, sends, receives, settings.repeats)

    def descend(node: Node, best: Peak, peer_beam: Beam) -> Peak:
        tree = prober.ends[node].codebook.tree
        for stage in range(tree.depth):
            children = tree.children(stage, best.beam.number)
            halves: list[Setting] = [(Beam(best.beam.face, stage + 1, n),) for n in children]
            best = choose(node, [(peer_beam,)], halves)
        return best

    alice_faces = prober.ends["alice"].on_every_face(0, 1)
    bob = choose("bob", alice_faces, prober.ends["bob"].on_every_face(0, 1))
    alice = choose("alice", [(bob.beam,)], alice_faces)
    alice = descend("alice", alice, bob.beam)
    bob = descend("bob", bob, alice.beam)

    # The paper always names a pair. Its last reading shows, at no cost, whether that is noise.
    last = bob if prober.ends["bob"].codebook.tree.depth else alice
    return Outcome(
        linked=last.is_pilot(looks=2), alice=alice.beam, bob=bob.beam, snr_db=last.snr_db
    )


def _strongest(
    prober: Prober, node: Node, sends: list[Setting], receives: list[Setting], repeats: int
) -> Peak:
    """The beam of `node` that reads most, with each probe's repeats averaged."""
    candidates = []
    for send in sends:
        probes = [Probe(peer_of(node), send, receive) for receive in receives]
        readings = peaks(prober.measure(probes * repeats))
        count = len(readings) // repeats
        candidates += [_mean(readings[first::count]) for first in range(count)]
    best, *others = sorted(candidates, key=lambda peak: -peak.power)
    reason = "the only choice"
    if others:
        lead_db = 10 * math.log10(max(best.power, 1e-30) / max(others[0].power, 1e-30))
        reason = f"strongest of {len(candidates)} by {lead_db:.1f} dB, at {best.snr_db:.1f} dB SNR"
    prober.explain(node, best.beam, reason)
    return best


def _mean(readings: list[Peak]) -> Peak:
    if len(readings) == 1:
        return readings[0]
    return Peak(
        sum(peak.power for peak in readings) / len(readings),
        sum(peak.noise for peak in readings) / len(readings),
        max(peak.searched_bins for peak in readings),
        readings[0].beam,
        min(peak.averages for peak in readings),
    )
