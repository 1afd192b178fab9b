"""The sums behind the sketches of maps."""

import numpy as np

from rhd_dask.engine.kernels.jit import kernel


@kernel
def add_to_features(panel: np.ndarray, slots: np.ndarray, work: tuple[np.ndarray]) -> None:
    """Add a (points, maps) panel to the rows of the sums that its (4, points) ``slots`` name.

    A point adds its value to the first, third and fourth, and to the second the square of the
    second difference that ends at it. A slot of -1 is passed over. The last row of the sums counts
    the missing values.
    """
    (sums,) = work
    n_maps, missing = panel.shape[1], sums[-1]
    for k in range(len(panel)):
        if slots[0, k] < 0:
            continue
        values, mean, row = panel[k], sums[slots[0, k]], sums[slots[2, k]]
        for i in range(n_maps):
            mean[i] += values[i]
            row[i] += values[i]
            missing[i] += values[i] - values[i] != 0
        if slots[1, k] >= 0:
            first, middle, roughness = panel[k - 2], panel[k - 1], sums[slots[1, k]]
            for i in range(n_maps):
                bend = (np.float64(first[i]) - middle[i]) + (np.float64(values[i]) - middle[i])
                roughness[i] += bend * bend
        if slots[3, k] >= 0:
            probe = sums[slots[3, k]]
            for i in range(n_maps):
                probe[i] = values[i]
