import cvxpy as cp
import numpy as np
import pandas as pd

from examples import cvar_frontier


def assert_agrees_with_cvxpy(returns, points):
    w, target = cp.Variable(returns.shape[1], nonneg=True), cp.Parameter()
    risk = cp.cvar(-returns @ w, 1 - cvar_frontier.TAIL)
    reference = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, returns.mean(axis=0) @ w >= target])
    optima = []
    for target.value in points["target"]:
        optima.append(reference.solve(cp.CLARABEL))
    np.testing.assert_allclose(points["CVaR"], optima, rtol=1e-5)
    assert (points["return"] >= points["target"] - 1e-6).all()
    assert optima[-1] > 1.5 * optima[0]


def test_the_default_agrees_with_cvxpy(tmp_path):
    points = cvar_frontier.main(["--plot", str(tmp_path / "frontier.png")])
    assert_agrees_with_cvxpy(cvar_frontier.generated().to_numpy(), points)
    assert (tmp_path / "frontier.png").read_bytes().startswith(b"\x89PNG")


def test_the_stock_prices_agree_with_cvxpy(data_folder, tmp_path):
    path = str(data_folder / "finance/sp500_dataset.csv.gz")
    prices = pd.read_csv(path, index_col=0).to_numpy()
    returns = 100 * np.diff(prices, axis=0) / prices[:-1]
    found = cvar_frontier.main([path, "--plot", str(tmp_path / "stocks.png")])
    assert_agrees_with_cvxpy(returns, found)


def test_prices_are_put_in_order_and_days_with_gaps_are_left_out(tmp_path):
    days = [
        "2020-01-05,33,3",
        "2020-01-04,30,4",
        "2020-01-03,,4",
        "2020-01-02,12,1",
        "2020-01-01,10,2",
    ]
    (tmp_path / "prices.csv").write_text("\n".join(["Date,A,B", *days]))
    returns = cvar_frontier.read_returns(tmp_path / "prices.csv")
    np.testing.assert_allclose(returns, [[20, -50], [10, -25]])
