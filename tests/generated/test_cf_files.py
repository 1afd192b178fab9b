"""Values, dates and weights of generated files, against netCDF4-python and cftime."""

import warnings

import cftime
import netCDF4
import numpy as np
import xarray as xr
from drawing import doubts, drawn
from support import opened

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.weights import default_weights

CLASSIC_TYPES = ["i1", "i2", "i4", "f4", "f8"]
CLASSIC_FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC"]
FORMATS = [*CLASSIC_FORMATS, "NETCDF3_64BIT_DATA", "NETCDF4", "NETCDF4"]
SHAPE = 6, 4, 5


def stored_values(draw, form):
    """Numbers as a file stores them, with CF's attributes. Some equal each fill and limit."""
    types = CLASSIC_TYPES + ([] if form in CLASSIC_FORMATS else ["u1", "u2", "u4", "i8"])
    stored = meant = np.dtype(draw.choice(types))
    attrs = {}
    if stored.kind == "i" and stored.itemsize < 8 and draw.chance(0.3):
        attrs["_Unsigned"], meant = "true", np.dtype(f"u{stored.itemsize}")
    if stored.kind == "f":
        values = draw.numbers.normal(20, 30, SHAPE).astype(meant)
    else:
        info = np.iinfo(meant)
        low, high = max(info.min + 3, -(10**6)), min(info.max - 1, 10**6)
        values = draw.numbers.integers(low, high, SHAPE).astype(meant)
    low, high = np.sort(values, axis=None)[[9, -9]].view(stored)
    values = values.view(stored)
    if draw.chance(0.6):
        attrs["_FillValue"] = values[0, 0, 0]
    elif stored.itemsize > 1 and meant == stored:
        values[1, 1, 1] = netCDF4.default_fillvals[stored.str[1:]]
    if draw.chance(0.3):
        attrs["missing_value"] = draw.one(values[2, 0, 0], values[2:4, 0, 0].copy())
    both = {"valid_min": low, "valid_max": high}
    attrs |= draw.one({}, {"valid_range": np.array([low, high])}, {"valid_min": low}, both)
    real = draw.one(np.float32, np.float64)
    if draw.chance():
        attrs["scale_factor"] = real(draw.one(0.01, 0.5, -0.25, 1, 3))
    if draw.chance(0.3):
        attrs["add_offset"] = real(draw.one(273.15, -5, 0))
    return values, attrs


def write(path, form, values, attrs, coords, dims=("time", "lat", "lon"), **storage):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for k, (dim, size) in enumerate(zip(dims, values.shape, strict=True)):
            file.createDimension(dim, size if k or len(values) % 2 else None)
        for name, (own_dims, own, own_attrs) in {**coords, "v": (dims, values, attrs)}.items():
            own_attrs, settings = dict(own_attrs), storage if name == "v" else {}
            fill = own_attrs.pop("_FillValue", None)
            dtype = own.dtype.newbyteorder(settings.get("endian", "native"))
            variable = file.createVariable(name, dtype, own_dims, fill_value=fill, **settings)
            variable.setncatts(own_attrs)
            variable.set_auto_maskandscale(False)
            variable[:] = own


def plain_coords(steps):
    return {
        "time": (["time"], np.array(steps, float), {"units": "days since 2000-01-01"}),
        "lat": (["lat"], np.arange(4.0), {}),
        "lon": (["lon"], np.arange(5.0), {}),
    }


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.ma.filled(file["v"][:].astype(float), np.nan)


def routes(draw, paths, folder, has_default_fill=False):
    """The files; and the first of them as xarray opens it, and as Zarr."""
    yield paths, slice(None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = xr.open_dataset(paths[0], chunks=draw.one(None, {}))
        first = slice(dataset.v.shape[0])
        with dataset:
            yield dataset, first
        if not has_default_fill:  # which is NetCDF's alone
            raw = xr.load_dataset(paths[0], decode_cf=False).drop_encoding()
            raw.to_zarr(folder / "a.zarr", zarr_format=draw.one(2, 3))
            yield folder / "a.zarr", first


@drawn(50)
def test_values(draw, tmp_path):
    form = draw.choice(FORMATS)
    values, attrs = stored_values(draw, form)
    storage = {}
    if form.startswith("NETCDF4"):
        storage = {"zlib": draw.chance(), "shuffle": draw.chance(), "fletcher32": draw.chance(0.2)}
        storage |= {"chunksizes": (1, 3, draw.one(2, 5)), "endian": draw.one("native", "big")}
    pieces = np.array_split(range(6), draw.one(1, 2, 4))
    paths = [tmp_path / f"{k}.nc" for k in range(len(pieces))]
    for k, (path, steps) in enumerate(zip(paths, pieces, strict=True)):
        own = attrs | ({"add_offset": attrs["add_offset"] + k} if "add_offset" in attrs else {})
        write(path, form, values[steps], own, plain_coords(steps), **storage)
    expected = np.concatenate([*map(by_netcdf4, paths)])
    for source, steps in routes(draw, paths, tmp_path, "_FillValue" not in attrs):
        with doubts():
            found = opened(source).values
        np.testing.assert_allclose(found, expected[steps], 3e-7, 1e-4, err_msg=str(attrs))


CALENDARS = ["standard", "gregorian", "proleptic_gregorian", "julian", "noleap", "365_day"]
CALENDARS += ["all_leap", "366_day", "360_day", "Gregorian", "NOLEAP", None]
PER_DAY = {"days": 1, "day": 1, "d": 1, "Days": 1, "hours": 24, "hr": 24, "h": 24, "hrs": 24}
PER_DAY |= {"minutes": 1440, "min": 1440, "seconds": 86_400, "sec": 86_400, "s": 86_400}
PER_DAY |= {"milliseconds": 86_400_000}
EPOCHS = ["1970-01-01", "1800-1-1 00:00:0.0", "0001-01-01 00:00:00", "1-1-1 00:00:0.0", "1850-1-1"]
EPOCHS += ["1981-01-01T00:00:00Z", "1978-01-01 12:00:00", "2000-01-01 00:00:00 UTC", "850-01-01"]
EPOCHS += ["1992-10-08 15:15:42 -06:00", "2260-01-01", "1900-01-01 00:00", "2010-06-30 00:00+02:00"]


@drawn(60)
def test_dates(draw, tmp_path):
    unit, calendar = draw.choice([*PER_DAY]), draw.choice(CALENDARS)
    units = f"{unit} since {draw.choice(EPOCHS)}"
    days = draw.one(0, 59, -400, 7305, 150_000, 730_000) * 1.0
    days = abs(days) if " 1-1-1" in units or "0001" in units else days
    days += draw.one(0, 0.5) + draw.one(0.25, 1, 30, 365) * np.arange(6)
    counts = days * PER_DAY[unit]
    with np.errstate(invalid="ignore"):
        exact = [kind for kind in ("f8", "f4", "i4", "i8") if (counts.astype(kind) == counts).all()]
    counts = counts.astype(draw.choice(exact))
    attrs = {"units": units} | ({"calendar": calendar} if calendar else {})
    name = draw.one("time", "t", "TIME", "valid_time", "MT")
    pieces = np.array_split(range(6), draw.one(1, 2, 6))
    paths = [tmp_path / f"{k}.nc" for k in range(len(pieces))]
    for path, steps in zip(paths, pieces, strict=True):
        coords = plain_coords([]) | {name: ([name], counts[steps], attrs)}
        coords = {key: coords[key] for key in (name, "lat", "lon")}
        write(path, "NETCDF4", np.ones(SHAPE)[steps], {}, coords, (name, "lat", "lon"))
    expected = cftime.num2date(counts.astype(float), units, (calendar or "standard").lower())
    with doubts():
        found = opened(draw.sample(paths, len(paths)))
    assert Axes.of(found).time == name
    dates = [date.timetuple()[:6] for date in found.indexes[name]]
    assert dates == [date.timetuple()[:6] for date in expected], attrs


NORTH = ["degrees_north", "degree_north", "degree_N", "degrees_N", "degreeN", "degreesN"]


def spelt(draw, which, taken):
    """A name and attributes by which CF, or custom, tells a latitude or a longitude."""
    units = draw.choice(NORTH)
    units = units if which == "latitude" else units.replace("north", "east").replace("N", "E")
    return draw.one(
        (taken, {"units": units}),
        (taken, {"standard_name": which, "units": "degrees"}),
        (draw.one(which, which[:3], which.upper()), {}),
    )


@drawn(40)
def test_weights(draw, tmp_path):
    """Even steps give cells whose areas follow the cosine of the latitude."""
    north = (draw.one(-80, -10, 30) + draw.one(0.25, 2, 10) * np.arange(4))[:: draw.one(1, -1)]
    east = draw.one(0, 170, 355) + draw.one(0.25, 2, 5) * np.arange(5)
    east = draw.one(east, east % 360, (east + 180) % 360 - 180)
    (lat, of_lat), (lon, of_lon) = spelt(draw, "latitude", "a"), spelt(draw, "longitude", "b")
    kind, real = draw.one("index", "auxiliary", "2-D"), draw.one("f4", "f8")
    y, x = (lat, lon) if kind == "index" else ("j", "i")
    positions = np.meshgrid(north, east, indexing="ij") if kind == "2-D" else (north, east)
    coords = {"time": plain_coords(range(6))["time"]}
    for name, dim, own, attrs in zip((lat, lon), (y, x), positions, (of_lat, of_lon), strict=True):
        coords[name] = [y, x] if kind == "2-D" else [dim], own.astype(real), attrs
    order = draw.sample(range(3), 3)
    dims, values = [("time", y, x)[k] for k in order], np.ones(SHAPE).transpose(order)
    attrs = {} if kind == "index" else {"coordinates": f"{lon} {lat}"}
    write(tmp_path / "a.nc", draw.choice(FORMATS), values, attrs, coords, dims)
    expected = np.cos(np.radians(north)).repeat(5)
    for source, _ in routes(draw, [tmp_path / "a.nc"], tmp_path):
        grid = opened(source).isel(time=0).transpose(y, x)
        weights = default_weights(grid, Axes.of(grid), np.ones(20, bool))
        rtol = 0.01 if kind == "2-D" else 1e-5  # of chords, for arcs
        np.testing.assert_allclose(weights, expected / expected.sum(), rtol)
