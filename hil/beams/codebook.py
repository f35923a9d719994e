"""A hierarchical codebook for one face, and its file."""

import io
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hil.beams.geometry import Panel, Weights, face_azimuth_deg
from hil.beams.narrow import narrow_directions_deg
from hil.beams.tree import BeamTree
from hil.errors import InputError
from hil.files.text import read_bytes, write_bytes
from hil.limits import MAX_CODEBOOK_WEIGHTS

_FORMAT_STAMP = b"qupa-hil codebook "
_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Codebook:
    """`stages[s]` holds 2^s unit-norm codewords of shape (nz, ny). All faces share them."""

    panel: Panel
    tree: BeamTree
    stages: Sequence[Weights]

    def __post_init__(self) -> None:
        for stage in self.stages:
            stage.flags.writeable = False

    def on(self, face: int, mode: str = "rx") -> "Codebook":
        return self

    def label(self, face: int, number: int) -> int:
        return number

    def codeword(self, stage: int, beam: int) -> Weights:
        if not (0 <= stage <= self.tree.depth and 1 <= beam <= 2**stage):
            raise InputError(
                f"The codebook has no beam {beam} at stage {stage}. "
                f"Stages run from 0 to {self.tree.depth}, and beams from 1 to 2^stage."
            )
        codeword: Weights = self.stages[stage][beam - 1]
        return codeword

    def direction_deg(self, face: int, beam: int) -> tuple[float, float]:
        """Azimuth and elevation of a narrow beam, in the node's frame."""
        codeword = self.codeword(self.tree.depth, beam)
        azimuth, elevation = (angles[beam - 1] for angles in narrow_directions_deg(self.tree))
        grid = np.linspace(-90, 90, 721)
        if self.panel.gain(codeword, azimuth, elevation) < 0.9999 * np.abs(codeword).sum() ** 2:
            # A user's own beam need not point where ours would.
            across, up = (grid if n > 1 else np.zeros(1) for n in (self.panel.ny, self.panel.nz))
            row, column = divmod(
                int(self.panel.gain(codeword, across, up[:, None]).argmax()), len(across)
            )
            azimuth, elevation = across[column], up[row]
        return float(azimuth + face_azimuth_deg(face)) % 360, float(elevation)

    def fingerprint(self) -> list[float]:
        """A few projections, to compare with a tolerance: machines round differently."""
        marks = []
        for stage in self.stages:
            chirp = np.exp(1j * np.sqrt(2) * np.arange(self.panel.size) ** 2)
            powers = np.abs(stage.reshape(len(stage), -1) @ chirp) ** 2
            marks.append(float(powers @ np.cos(np.arange(len(stage)) ** 2)))
        return marks

    def save(self, path: Path) -> None:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            # In the comment, so that np.load lists the stages and nothing else.
            archive.comment = _FORMAT_STAMP + b"%d" % _FORMAT_VERSION
            for number, stage in enumerate(self.stages):
                with archive.open(f"stage_{number}.npy", "w", force_zip64=True) as member:
                    np.save(member, stage)
        write_bytes(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path, panel: Panel, tree: BeamTree) -> "Codebook":
        data = read_bytes(path, "codebook", 40 * MAX_CODEBOOK_WEIGHTS)
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                _check_contents(archive, tree)
                stages = [_read_stage(archive, number, panel) for number in range(tree.depth + 1)]
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
            raise InputError(
                f"{path} is not a codebook for this array: {error}. "
                "Give it the layout that `hil codebook export` writes for this bench."
            ) from error
        return cls(panel, tree, stages)


def _check_contents(archive: zipfile.ZipFile, tree: BeamTree) -> None:
    stamp = archive.comment
    if stamp.startswith(_FORMAT_STAMP) and int(stamp[len(_FORMAT_STAMP) :]) > _FORMAT_VERSION:
        raise ValueError("a later release wrote it, so upgrade qupa-hil")
    found = {name for name in archive.namelist() if name.startswith("stage_")}
    if found != {f"stage_{number}.npy" for number in range(tree.depth + 1)}:
        raise ValueError(
            f"it has {len(found)} stages, and codebook.beams_per_axis calls for "
            f"stage_0 to stage_{tree.depth}"
        )


def _read_stage(archive: zipfile.ZipFile, number: int, panel: Panel) -> Weights:
    name, expected = f"stage_{number}", (2**number, *panel.shape)
    npy = np.lib.format
    with archive.open(f"{name}.npy") as member:
        # The header first, so that a false shape cannot claim memory.
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
        if shape != expected or dtype.kind not in "cfi":
            raise ValueError(f"{name} is {dtype} {shape}, not complex {expected}")
        member.seek(0)
        stage: Weights = npy.read_array(member).astype(np.complex128, order="C")
    norms = np.linalg.norm(stage, axis=(1, 2), keepdims=True)
    if not (np.isfinite(norms).all() and norms.all()):
        raise ValueError(f"{name} holds NaN, infinity or an all-zero codeword")
    # Leaving unit-norm files untouched lets a replay see the very same bits.
    return stage if np.allclose(norms, 1, rtol=0, atol=1e-12) else stage / norms
