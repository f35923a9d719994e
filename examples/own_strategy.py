"""A strategy of your own: a sweep of all narrow beams, one end at a time.

Run it with `hil train --strategy examples/own_strategy.py:sector_sweep`.
"""

import math

import hil


def sector_sweep(prober: hil.Prober, settings: hil.TrainingSettings) -> hil.Outcome:
    # One wide beam a face, or all of Alice's beams if her codebook is a flat list.
    alice_wide = settings_of(prober.ends["alice"], stage=0)
    _, bob = sweep(prober, "bob", "alice", alice_wide)
    snr, alice = sweep(prober, "alice", "bob", [(bob,)])
    return hil.Outcome(linked=snr > 30, alice=alice, bob=bob, snr_db=10 * math.log10(snr))


def settings_of(end, stage):
    count = max(len(end.codebook.on(face).stages[stage]) for face in end.faces)
    return [each for number in range(1, count + 1) for each in end.on_every_face(stage, number)]


def sweep(prober, node, sender, sent_settings):
    """The best SNR that `node` reads over all its narrow beams, and the beam that reads it."""
    end = prober.ends[node]
    probes = [
        hil.Probe(sender, send, receive)
        for send in sent_settings
        for receive in settings_of(end, end.codebook.tree.depth)
    ]
    power, noise, beam = max(
        reading
        for m in prober.measure(probes)
        for reading in zip(m.powers, m.noises, m.probe.receive, strict=True)
    )
    prober.explain(node, beam, f"strongest in a sweep of {len(probes)} slots")
    return power / noise, beam
