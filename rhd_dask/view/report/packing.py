"""Numbers for a page: as bytes, and thinned to points that are really there."""

import base64
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rhd_dask.view.lines import Line

LONGEST_LABEL = 200


def exact(values: Any, dtype: str) -> dict[str, Any]:
    """Numbers in one of the types u1, u2, u4, f4 and f8."""
    values = np.clip(values, -3e38, 3e38) if dtype == "f4" else values
    content = np.ravel(values).astype(f"<{dtype}").tobytes()
    return {"type": dtype, "bytes": base64.b64encode(content).decode()}


def quantized(values: np.ndarray, fine: bool = True) -> dict[str, Any]:
    """Numbers in 16 or 8 bits each, in steps from their least; the code 0 stands for missing."""
    flat = np.ravel(values).astype(float)
    known = np.isfinite(flat)
    low, high = (flat[known].min(), flat[known].max()) if known.any() else (0.0, 0.0)
    step, codes = (high - low) / (2**16 - 2 if fine else 2**8 - 2), np.zeros(len(flat))
    codes[known] = 1 + np.rint((flat[known] - low) / (step or 1))
    return {**exact(codes, "u2" if fine else "u1"), "low": float(low), "step": float(step)}


def greatest_in_runs(sizes: np.ndarray, length: int) -> np.ndarray:
    """The index of the greatest in each run of that length."""
    sizes = np.pad(np.nan_to_num(sizes, nan=-np.inf), (0, -len(sizes) % length), "edge")
    return np.arange(0, len(sizes), length) + sizes.reshape(-1, length).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Axis:
    """A line on the page. If it has too many points, each mark stands for a run of them."""

    line: Line
    most: int

    @cached_property
    def run(self) -> int:
        return -(-len(self.line.texts) // self.most)

    def described(self) -> dict[str, Any]:
        texts, starts = self.line.texts, range(0, len(self.line.texts), self.run)
        ends = ((texts[k], texts[min(k + self.run, len(texts)) - 1]) for k in starts)
        return {
            "name": self.line.name,
            "x": exact(self.line.positions[:: self.run], "f8"),
            "texts": [" to ".join(dict.fromkeys(text[:40] for text in pair)) for pair in ends],
            "ticks": self.line.tick_sets,
            "run": self.run,
        }

    def shown(self, sizes: np.ndarray) -> np.ndarray:
        """For each mark, the point that it shows: the one of the greatest size."""
        return greatest_in_runs(sizes, self.run)
