"""Values and weights near the ends of float64's range."""

import numpy as np
import pytest
import xarray as xr
from support import assert_same, walks

from rhd_dask import InputError, analyze


@pytest.mark.parametrize("power", [-460, 440])
def test_a_scale_within_the_limits_changes_no_depth(power):
    curves = walks(100)
    scaled, plain = (analyze(curves * scale, rule="none") for scale in (2.0**power, 1))
    assert_same(scaled, plain, ["depth", "depth_order"])


@pytest.mark.parametrize("scale", [1e-145, 1e-155, 1e-300, 1e-320])
@pytest.mark.parametrize("constant", [0, 1])
def test_tiny_differences_are_refused(scale, constant):
    curves = walks(100) * scale
    curves[:, 0] = constant
    with pytest.raises(InputError, match="too small to square"):
        analyze(curves)


@pytest.mark.parametrize("scale", [1e-155, 1e-300])
def test_a_tiny_variable_is_named(scale):
    variables = {"a": walks(100), "b": scale * walks(100, seed=1)}
    data = xr.Dataset({name: (("curve", "time"), values) for name, values in variables.items()})
    with pytest.raises(InputError, match=r"variable b .* too small to square"):
        analyze(data, var=["a", "b"])


@pytest.mark.parametrize(("scale", "word"), [(1e-110, "small"), (1e110, "large")])
def test_weights_that_take_the_variance_out_of_range_are_refused(scale, word):
    with pytest.raises(InputError, match=f"too {word} to compute with"):
        analyze(walks(100) * scale, weights=np.full(12, scale))
