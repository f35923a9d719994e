"""The adaptive strategy."""

from hil.bench.training_schema import TrainingSettings
from hil.training.paper import paper
from hil.training.prober import Prober
from hil.training.probes import Outcome


def adaptive(prober: Prober, settings: TrainingSettings) -> Outcome:
    return paper(prober, settings)
