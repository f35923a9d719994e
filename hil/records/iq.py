"""Raw samples as SigMF, one recording for each node."""

from pathlib import Path

import numpy as np

from hil.array.interface import Capture
from hil.files.text import write_json


class IqRecording:
    def __init__(self, stem: Path, sample_rate_hz: float) -> None:
        self._meta_path = stem.with_suffix(".sigmf-meta")
        self._data = stem.with_suffix(".sigmf-data").open("wb", buffering=0)
        self._sample_rate_hz = sample_rate_hz
        self._samples = 0
        self._segments: list[tuple[int, int, float, str]] = []
        self._write_meta()  # so that a killed run leaves a recording that opens

    def append(self, capture: Capture, slot: int, face: int) -> tuple[int, int, float]:
        """Return the first sample's index, the count, and the receiver's gain."""
        start, count = self._samples, len(capture.samples)
        self._data.write(capture.samples.astype(np.dtype("<c8")).tobytes())
        self._samples += count
        label = f"slot {slot}, face {face}, gain {capture.gain_db:g} dB"
        self._segments.append((start, count, capture.centre_hz, label))
        return start, count, capture.gain_db

    def close(self) -> None:
        self._data.close()
        self._write_meta()

    def _write_meta(self) -> None:
        meta = {
            "global": {
                "core:datatype": "cf32_le",
                "core:version": "1.2.0",
                "core:sample_rate": self._sample_rate_hz,
                "core:recorder": "qupa-hil",
                "core:description": "ADC counts at the IF. Captures are not contiguous.",
            },
            "captures": [
                {"core:sample_start": start, "core:frequency": centre_hz}
                for start, _, centre_hz, _ in self._segments
            ],
            "annotations": [
                {"core:sample_start": start, "core:sample_count": count, "core:comment": label}
                for start, count, _, label in self._segments
            ],
        }
        write_json(self._meta_path, meta)
