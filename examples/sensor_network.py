"""A temperature field fitted robustly to a network of stations, with one agent for each station.

The field says how much warmer a place is than the network's median: a level and a daily cycle,
both smooth in space. Absolute errors keep bad readings from bending it, and a limit on each
station's error keeps it from writing off a whole station. Run it with
`python -m examples.sensor_network [ARCHIVE STATIONS_CSV] [--plot OUT]`.
"""

import argparse
import tarfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import airig_jax as airig

RANGE, RIDGE = 40.0, 1.0  # the range is in km
SLACK = 1.05  # a station's RMS error may be this multiple of its readings' standard deviation


class Network(NamedTuple):
    places: np.ndarray  # km east and north
    hours: np.ndarray
    readings: np.ndarray  # stations × hours, in kelvin above the median; NaN where missing


def generated() -> Network:
    rng = np.random.default_rng(0)
    places, hours = rng.uniform(0, 150, (12, 2)), np.arange(48)
    east, north = places.T[:, :, None] / 150
    field = np.sin(4 * east) - north + east * np.cos(2 * np.pi * hours / 24)
    field[0] -= 1.5  # a hilltop, which a smooth field would rather ignore
    readings = field + 0.3 * rng.standard_t(3, field.shape)
    readings[rng.random(field.shape) < 0.05] = np.nan
    return Network(places, hours, readings - np.nanmedian(readings, axis=0))


def read_molene(archive: str, stations: str) -> Network:
    """The stations that have both a position and temperatures."""
    with tarfile.open(archive) as tar:
        files = (tar.extractfile(m) for m in tar if m.isfile() and "readme" not in m.name)
        table = pd.concat(pd.read_csv(file, na_values=["mq", "EOF"]) for file in files)
    readings = table.pivot_table("t", index="numer_sta", columns="date")
    # The list gives the northing and then the easting, in hectometres.
    places = pd.read_csv(stations, index_col=0).iloc[:, [4, 3]] / 10
    readings, places = readings.align(places, join="inner", axis=0)
    hours = readings.columns.to_numpy() // 10_000 % 100  # dates are YYYYMMDDhhmmss
    return Network(places.to_numpy(), hours, (readings - readings.median()).to_numpy())


def bumps(points: np.ndarray, network: Network) -> np.ndarray:
    """The basis in space: one bump on each station."""
    return np.exp(-cdist(points, network.places) / RANGE)


def errors(x: jax.Array, station: Any) -> jax.Array:
    return station["seen"] * (station["cycle"] @ (station["bumps"] @ x) - station["readings"])


def excess_error(x: jax.Array, station: Any) -> jax.Array:
    return (errors(x, station) ** 2).sum() / station["seen"].sum() - station["limit"] ** 2


def ridge(x: jax.Array) -> jax.Array:
    return RIDGE * (x**2).sum()


def fit(network: Network) -> airig.Result:
    count, angles = len(network.places), 2 * np.pi * network.hours / 24
    cycle = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    seen = np.isfinite(network.readings)
    stations = {  # one record is all that one station knows
        "bumps": bumps(network.places, network),
        "cycle": np.tile(cycle, (count, 1, 1)),
        "readings": np.nan_to_num(network.readings),
        "seen": seen.astype(float),
        "limit": SLACK * np.nanstd(network.readings, axis=1),
    }
    problem = airig.Problem(
        objective=[
            airig.Absolute(errors, stations, weight=1 / seen.sum(axis=1)),
            airig.Cost(ridge),
        ],
        constraints=airig.Inequality(excess_error, stations),
        agents=count,
    )
    return airig.solve(problem, np.zeros((count, 3)))


def plot(network: Network, x: np.ndarray, binding: np.ndarray, path: str) -> None:
    low, high = network.places.min(axis=0) - 10, network.places.max(axis=0) + 10
    east, north = np.meshgrid(*np.linspace(low, high, 100).T)
    level = bumps(np.c_[east.ravel(), north.ravel()], network) @ x[:, 0]
    medians = np.nanmedian(network.readings, axis=1)
    colours = {"cmap": "coolwarm", "vmin": -abs(medians).max(), "vmax": abs(medians).max()}
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": 1, "xlabel": "km east", "ylabel": "km north"})
    image = axes.pcolormesh(east, north, level.reshape(east.shape), **colours)
    axes.scatter(*network.places.T, c=medians, ec="k", label="a station's median", **colours)
    axes.scatter(*network.places[binding].T, s=200, fc="none", ec="k", label="its limit binds")
    figure.colorbar(image, label="kelvin above the network's median", shrink=0.8)
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> airig.Result:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", nargs="?", help="the Molène data set's RADOMEH.tar.gz")
    parser.add_argument("stations", nargs="?", help="its weather_stations.csv")
    parser.add_argument("--plot", metavar="OUT", help="draw the field and the stations")
    args = parser.parse_args(argv)
    if args.archive and not args.stations:
        parser.error("the archive needs its list of stations")
    jax.config.update("jax_enable_x64", True)
    network = read_molene(args.archive, args.stations) if args.archive else generated()

    result = fit(network)
    if not result.success:
        raise SystemExit(result.message)
    binding = np.asarray(result.multipliers[0]) > 1e-4
    print(f"{len(network.places)} stations, {np.isfinite(network.readings).sum():,} readings")
    print(f"objective {result.objective:.6f}; the limit binds at {binding.sum()} stations")
    if args.plot:
        plot(network, np.asarray(result.x), binding, args.plot)
    return result


if __name__ == "__main__":
    main()
