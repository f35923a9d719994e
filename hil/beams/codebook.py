"""A node's codebook: a binary hierarchy of beams, or a flat list."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hil.beams.aperture import Aperture, Apertures
from hil.beams.codebook_file import DEFAULT, Stages, read_stages, write_stages
from hil.beams.fixed import FixedBeams
from hil.beams.from_responses import narrow_from, spread_deg
from hil.beams.geometry import Floats, Panel, Weights, face_azimuth_deg
from hil.beams.narrow import narrow_directions_deg
from hil.beams.pattern import peak_deg
from hil.beams.tree import BeamTree
from hil.errors import InputError


@dataclass(frozen=True, eq=False)
class Codebook:
    """`stages[s]` holds unit-norm codewords of shape (nz, ny): 2^s of them, unless it is flat.

    These are face 1's as it receives. `others` has the faces and modes that differ from that.
    """

    panel: Aperture
    tree: BeamTree
    stages: Sequence[Weights]
    others: Mapping[tuple[int, str], "Codebook"] = field(default_factory=dict)
    _peaks_deg: dict[int, tuple[float, float]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for stage in self.stages:
            stage.flags.writeable = False

    @classmethod
    def of(cls, apertures: Apertures, tree: BeamTree, stages: Stages) -> "Codebook":
        """A face and mode that `stages` leaves out shares the codewords of DEFAULT."""
        made: dict[tuple[Aperture, int], Codebook] = {}
        books = {}
        for key, panel in apertures.items():
            own = stages.get(key, stages[DEFAULT])
            fits = (len(own), len(own[-1])) == (tree.depth + 1, tree.narrow_beams)
            shape = tree if fits else BeamTree.of_list(len(own[0]))
            books[key] = made.setdefault((panel, id(own)), cls(panel, shape, own))
        first = books[DEFAULT]
        others = {key: book for key, book in books.items() if book is not first}
        return cls(first.panel, first.tree, first.stages, others)

    @classmethod
    def of_fixed(cls, apertures: Apertures) -> "Codebook":
        lists = {
            each: [each.codewords] for each in apertures.values() if isinstance(each, FixedBeams)
        }
        stages = {k: lists[each] for k, each in apertures.items() if isinstance(each, FixedBeams)}
        return cls.of(apertures, BeamTree(1, 1), stages)

    def on(self, face: int, mode: str = "rx") -> "Codebook":
        """The codebook of one face as it sends ("tx") or receives."""
        return self.others.get((face, mode), self)

    def flat(self) -> "Codebook":
        """The narrow beams alone, as stage 0."""
        if not self.tree.depth:
            return self
        books = {DEFAULT: self, **self.others}
        narrow = {id(book.stages): book.stages[-1:] for book in books.values()}
        return self.of(
            {key: book.panel for key, book in books.items()},
            replace(self.tree, flat=True),
            {key: narrow[id(book.stages)] for key, book in books.items()},
        )

    def label(self, face: int, number: int) -> int:
        """The user's own number for a beam. `number` counts from 1."""
        panel = self.on(face).panel
        if isinstance(panel, FixedBeams) and 1 <= number <= len(panel.labels):
            return panel.labels[number - 1]
        return number

    def labels(self, face: int, stage: int) -> list[int]:
        """The user's own numbers for a stage's beams on a face, in order."""
        return [self.label(face, n + 1) for n in range(len(self.on(face).stages[stage]))]

    def numbers(self, face: int, stage: int, labels: Collection[int]) -> list[int]:
        """The reverse of `label`, for those of these beams that the face has."""
        wanted = set(labels)
        return [n for n, label in enumerate(self.labels(face, stage), 1) if label in wanted]

    def codeword(self, stage: int, beam: int) -> Weights:
        if not (0 <= stage <= self.tree.depth and 1 <= beam <= len(self.stages[stage])):
            count = self.tree.narrow_beams if self.tree.flat else "2^stage"
            raise InputError(
                f"The codebook has no beam {beam} at stage {stage}. "
                f"Stages run from 0 to {self.tree.depth}, and beams from 1 to {count}."
            )
        codeword: Weights = self.stages[stage][beam - 1]
        return codeword

    def direction_deg(self, face: int, beam: int, mode: str = "rx") -> tuple[float, float]:
        """Azimuth and elevation of a narrow beam, in the node's frame."""
        azimuth, elevation = self.on(face, mode).aim_deg(beam)
        return (azimuth + face_azimuth_deg(face)) % 360 % 360, elevation

    def aim_deg(self, beam: int) -> tuple[float, float]:
        """Where one of this codebook's own narrow beams points, from the face's normal."""
        codeword = self.codeword(self.tree.depth, beam)
        azimuths_deg, elevations_deg, ours = self._planned
        if ours[beam - 1]:
            return float(azimuths_deg[beam - 1]), float(elevations_deg[beam - 1])
        if beam not in self._peaks_deg:  # a user's own beam need not point where ours would
            self._peaks_deg[beam] = peak_deg(self.panel, codeword)
        return self._peaks_deg[beam]

    @cached_property
    def is_designed(self) -> bool:
        """Whether the narrow beams are our own, which share out the range as the tree says."""
        return not isinstance(self.panel, FixedBeams) and all(self._planned[2])

    @cached_property
    def _planned(self) -> tuple[Floats, Floats, list[bool]]:
        """Where our own narrow beams would point, and which of these are just those."""
        panel, tree, narrow = self.panel, self.tree, self.stages[-1]
        if isinstance(panel, FixedBeams):
            return panel.azimuths_deg, panel.elevations_deg, [True] * len(narrow)
        if len(narrow).bit_count() > 1:
            return np.empty(0), np.empty(0), [False] * len(narrow)
        if isinstance(panel, Panel):
            across, up = narrow_directions_deg(tree)
            vertical, horizontal = panel.factors(across, up)
            fields = np.einsum("nz,nzy,ny->n", vertical.conj(), narrow, horizontal.conj())
        else:
            spans = zip(panel.range_deg, (tree.columns, tree.rows), strict=True)
            across, up = (a.ravel() for a in np.meshgrid(*(spread_deg(*span) for span in spans)))
            fields = (narrow_from(panel, tree).conj() * narrow).sum(axis=(1, 2)) * panel.size**0.5
        ours = np.abs(fields) ** 2 >= 0.9999 * np.abs(narrow).sum(axis=(1, 2)) ** 2
        return across, up, ours.tolist()

    def fingerprint(self) -> list[float]:
        """A few projections, to compare with a tolerance: machines round differently."""
        marks = []
        for stage in (stage for stages in self._distinct().values() for stage in stages):
            chirp = np.exp(1j * np.sqrt(2) * np.arange(self.panel.size) ** 2)
            powers = np.abs(stage.reshape(len(stage), -1) @ chirp) ** 2
            marks.append(float(powers @ np.cos(np.arange(len(stage)) ** 2)))
        return marks

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write CSV if the name ends in .csv, one flat list if in .npy, and otherwise .npz."""
        write_stages(Path(path), self._distinct(), self.label, self.panel.takes_weights)

    @classmethod
    def load(cls, path: Path, panel: Aperture | Apertures, tree: BeamTree) -> "Codebook":
        """A hierarchy in the file must fit `tree`. A flat list may be of any length."""
        apertures = panel if isinstance(panel, Mapping) else {DEFAULT: panel}
        first = apertures[DEFAULT]
        if not isinstance(first, FixedBeams):
            return cls.of(apertures, tree, read_stages(path, first.shape, tree.depth))
        own = cls.of_fixed(apertures)
        found, wanted = read_stages(path, first.shape, 0, sparse=True), own._distinct()
        if found.keys() != wanted.keys() or not all(
            np.array_equal(found[key][0], wanted[key][0]) for key in wanted
        ):
            raise InputError(
                f"{path} is not the list of these fixed beams (array.beams), which take no "
                "weights. Drop codebook.file."
            )
        return own

    def _distinct(self) -> Stages:
        others = {key: book.stages for key, book in self.others.items()}
        return {DEFAULT: self.stages} | {k: s for k, s in others.items() if s is not self.stages}
