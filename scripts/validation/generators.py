"""Curves and maps for the studies of the flags."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

LAWS = ("Gaussian", "t(5)", "skewed")
_T = np.linspace(0, 1, 50)


def _process(
    rng: np.random.Generator, n: int, variance: float = 1, rate: float = 1, power: float = 1
) -> np.ndarray:
    """Gaussian curves with the covariance ``variance * exp(-rate * lag ** power)``."""
    lags = np.abs(np.subtract.outer(_T, _T))
    covariance = variance * np.exp(-rate * lags**power)
    return rng.multivariate_normal(np.zeros(len(_T)), covariance, n, method="cholesky")


def fdaoutlier_model(
    model: int, n: int, seed: int, share: float = 0.05
) -> tuple[np.ndarray, np.ndarray]:
    """Curves of the model 1 to 9 of Ojo, Lillo and Fernández Anta, and which are outliers."""
    rng = np.random.default_rng((seed, model, n))
    outlier = np.arange(n) < round(share * n)
    sign = rng.choice([-1, 1], (n, 1))
    onset, centre = rng.uniform(0.1, 0.9, (n, 1)), rng.uniform(0.25, 0.75, (n, 1))
    harmonics = np.array([np.sin(2 * np.pi * _T), np.cos(2 * np.pi * _T)])
    noise = _process(rng, n, 0.3, 1 / 0.3) if model == 4 else _process(rng, n)
    usual = 4 * _T
    match model:
        case 1:  # a shift
            odd = usual + 8 * sign
        case 2:  # a short peak
            odd = usual + 8 * sign * (np.abs(_T - onset - 0.025) <= 0.025)
        case 3:  # a step
            odd = usual + 6 * sign * (onset <= _T)
        case 4:  # a hump, mirrored
            usual = 30 * _T * (1 - _T) ** 1.5
            odd = usual[::-1]
        case 5:  # rougher noise
            odd = usual + _process(rng, n, 5, 2, 0.5) - noise
        case 6:  # a shift with a dip
            dip = np.exp(-50 * (_T - centre) ** 2) / np.sqrt(0.02 * np.pi)
            odd = usual + sign * (1.8 - dip)
        case 7:  # a wave
            odd = usual + 2 * np.sin(4 * np.pi * (_T + centre))
        case 8:  # a wave out of phase
            usual, odd = (2 * np.sin(15 * np.pi * _T + phase) for phase in (0, 2))
        case _:  # a wave too large or too small
            usual = rng.uniform(3, 8, (n, 2)) @ harmonics
            large, small = rng.uniform(9, 10.5, (n, 2)), rng.uniform(1.5, 2.5, (n, 2))
            odd = np.where(sign > 0, large, small) @ harmonics
    return np.where(outlier[:, None], odd, usual) + noise, outlier


def red_noise(noise: np.ndarray, correlation: float, axis: int) -> np.ndarray:
    """A stationary autoregression along an axis, with the variance of the noise."""
    damping = np.sqrt(1 - correlation**2)
    np.moveaxis(noise, axis, 0)[0] /= damping
    return lfilter([damping], [1, -correlation], noise, axis)


def clean_curves(law: str, n: int, p: int, seed: int) -> np.ndarray:
    """Curves without outliers: for even seeds rough ones, for odd seeds smooth ones with noise.

    Skewed curves have exponential coefficients, and t(5) curves are Gaussian with a random scale.
    """
    rng = np.random.default_rng((seed, n, p))

    def draw(*shape: int) -> np.ndarray:
        return rng.exponential(size=shape) - 1 if law == "skewed" else rng.normal(size=shape)

    if seed % 2:
        orders = np.arange(1, min(p, 30) + 1)
        waves = np.sin(np.pi * np.outer(orders - 0.5, (np.arange(p) + 0.5) / p))
        curves = draw(n, len(orders)) / orders @ waves + rng.normal(0, 0.05, (n, p))
    else:
        curves = red_noise(draw(n, p), np.exp(-10 / p), axis=1)
    return curves / np.sqrt(rng.chisquare(5, (n, 1)) / 5) if law == "t(5)" else curves


def daily_maps(n_years: int, correlation: float, seed: int) -> xr.DataArray:
    """Smooth 24 x 40 maps from 2001 on, with a standard deviation of 0.5 K and no event."""
    time = pd.date_range("2001-01-01", f"{2000 + n_years}-12-31")
    noise = np.random.default_rng((seed, n_years)).normal(size=(len(time), 24, 40))
    noise = gaussian_filter(noise, (0, 1, 1), mode="wrap")
    values = 15 + red_noise(noise * (0.5 / noise.std()), correlation, axis=0)
    coords = {"time": time, "lat": np.arange(24.0), "lon": np.arange(40.0)}
    return xr.DataArray(values, coords, name="sst")


def with_patches(maps: xr.DataArray, height: float, width: int, seed: int) -> xr.DataArray:
    """The maps with a square added to each, at a random place in the sea."""
    rng, values = np.random.default_rng(seed), maps.values.copy()
    squares = np.lib.stride_tricks.sliding_window_view(values[0], (width, width))
    corners = np.argwhere(np.isfinite(squares).all(axis=(2, 3)))
    for field, (row, column) in zip(values, rng.choice(corners, len(values)), strict=True):
        field[row : row + width, column : column + width] += height
    return maps.copy(data=values)
