import tarfile

import cvxpy as cp
import numpy as np
import pytest

from examples import sensor_network


def assert_agrees_with_cvxpy(network, result):
    x = cp.Variable((len(network.places), 3))
    local = sensor_network.bumps(network.places, network) @ x
    cost, limits = sensor_network.RIDGE * cp.sum_squares(x), []
    # A variable for each station's own coefficients keeps CVXPY's matrices sparse.
    own = cp.Variable(x.shape)
    for coefficients, readings in zip(own, network.readings, strict=True):
        seen = ~np.isnan(readings)
        angles = np.pi * network.hours[seen] / 12
        errors = np.c_[angles**0, np.cos(angles), np.sin(angles)] @ coefficients - readings[seen]
        cost += cp.norm1(errors) / seen.sum()
        limits.append(
            cp.norm2(errors) / seen.sum() ** 0.5 <= sensor_network.SLACK * readings[seen].std()
        )
    optimum = cp.Problem(cp.Minimize(cost), [own == local, *limits]).solve(cp.CLARABEL)
    assert max(limit.dual_value for limit in limits) > 1e-2

    x.value = np.asarray(result.x)
    own.value = local.value
    assert cost.value == pytest.approx(optimum, rel=1e-5)
    assert max(limit.violation() for limit in limits) <= 1e-5


def test_the_default_agrees_with_cvxpy(tmp_path):
    result = sensor_network.main(["--plot", str(tmp_path / "field.png")])
    assert_agrees_with_cvxpy(sensor_network.generated(), result)
    assert (tmp_path / "field.png").read_bytes().startswith(b"\x89PNG")


def test_molene_agrees_with_cvxpy(data_folder, tmp_path):
    names = "molene_RADOMEH.tar.gz", "molene_weather_stations.csv"
    paths = [str(data_folder / "sensors" / name) for name in names]
    found = sensor_network.main([*paths, "--plot", str(tmp_path / "molene.png")])
    assert_agrees_with_cvxpy(sensor_network.read_molene(*paths), found)


def test_stations_need_both_a_position_and_a_temperature(tmp_path):
    temperatures = {1: (280, "mq"), 2: (282, 285), 3: ("mq", "mq"), 4: (290, 290)}
    with tarfile.open(tmp_path / "archive.tar.gz", "w:gz") as tar:
        for station, (first, second) in temperatures.items():
            rows = f"{station},20140101230000,{first},\n{station},20140102000000,{second},\n"
            (tmp_path / f"{station}.txt").write_text(f"numer_sta,date,t,\n{rows}EOF\n")
            tar.add(tmp_path / f"{station}.txt", f"{station}.txt")
    rows = "3,C,,,500,600,0\n2,B,,,300,400,0\n1,A,,,100,200,0\n"
    (tmp_path / "stations.csv").write_text("number,name,lat,lon,X,Y,height\n" + rows)
    network = sensor_network.read_molene(tmp_path / "archive.tar.gz", tmp_path / "stations.csv")
    np.testing.assert_array_equal(network.places, [[20, 10], [40, 30]])
    np.testing.assert_array_equal(network.hours, [23, 0])
    np.testing.assert_array_equal(network.readings, [[-1, np.nan], [1, 0]])
