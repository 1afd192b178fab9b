"""From scikit-learn's ``random_state`` to a seed."""

import numpy as np
from sklearn.utils.validation import check_random_state


def seed_of(random_state: int | np.random.RandomState | None) -> int:
    """An integer as it is; else a draw from that state."""
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))
