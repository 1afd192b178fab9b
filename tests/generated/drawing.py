"""Seeded cases. RHD_SEARCH=50 draws fifty times as many, to look for new faults."""

import os
import random
import warnings
from contextlib import contextmanager

import numpy as np
import pytest

from rhd_dask import DataWarning


class Draw(random.Random):
    """Choices, and arrays from ``numbers``."""

    def __init__(self, seed):
        super().__init__(seed)
        self.numbers = np.random.default_rng(seed)

    def one(self, *choices):
        return self.choice(choices)

    def chance(self, probability=0.5):
        return self.random() < probability


def drawn(n):
    """Run a test with ``n`` seeds as its argument ``draw``."""
    seeds = range(n * int(os.environ.get("RHD_SEARCH", 1)))
    return pytest.mark.parametrize("draw", [*map(Draw, seeds)], ids=[*map(str, seeds)])


@contextmanager
def doubts():
    """Yield a list, which gets the warnings about the data."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield said
    said += [str(w.message) for w in caught if w.category is DataWarning]
