"""What a part of a model stores in a result, and reads back. It knows no labels and no formats."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Saved(NamedTuple):
    """What a part of a model puts into a result."""

    variables: Mapping[str, Any]  # arrays as ``results/schema.py`` declares them, with flat points
    attrs: Mapping[str, Any] = {}


class Stored(NamedTuple):
    """A result in the current format, as the parts of a model read it."""

    read: Callable[[str], np.ndarray]  # a variable by its name, with the points flat
    attrs: Mapping[str, Any]
