import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import chains
from chains.sweeps.solver import Solver
from tests.chains.sweeps.server import SERVER, mean_number, server


def test_rows_come_in_grid_order_with_the_known_means():
    grid = {"threshold": range(1, 51), "service.mean": [0.8, 1.0], "arrival_rate": np.linspace(0.1, 0.95, 20)}
    table = chains.sweep(SERVER, grid, ["number.mean", "modes.busy"])
    assert list(table) == [*grid, "number.mean", "modes.busy", "error", "status", "message"]
    assert list(table[list(grid)].itertuples(index=False, name=None)) == list(itertools.product(*grid.values()))
    exact = mean_number(table.arrival_rate, table.threshold, table["service.mean"])
    assert (abs(table["number.mean"] / exact - 1) <= table.error).all()
    assert_allclose(table["modes.busy"], table.arrival_rate * table["service.mean"], rtol=1e-12)
    assert table.threshold.dtype == np.int64 and table.error.max() < 1e-9
    assert set(table.status) == {"ok"} and set(table.message) == {""}


def test_a_data_frame_lists_points():
    points = pd.DataFrame({"threshold": [9, 2, 9], "arrival_rate": [0.3, 0.6, 0.9]}, index=[7, 7, 1])
    table = chains.sweep(SERVER, points)
    assert_allclose(table["number.mean"], mean_number(points.arrival_rate, points.threshold), rtol=1e-12)


def test_quantiles_stay_with_their_points_when_a_batch_is_divided():
    loads = np.random.default_rng(1).permutation([*np.linspace(0.1, 0.9, 400), 0.999, 0.9999])
    plain = chains.NPolicy(0.5, chains.Exponential(1), threshold=1)
    table = chains.sweep(plain, {"arrival_rate": loads}, ["number.sf(20)", "number.ppf(0.987)"])
    assert_allclose(table["number.sf(20)"], loads**21, rtol=1e-10)
    assert table["number.ppf(0.987)"].tolist() == (scipy.stats.geom(1 - loads).ppf(0.987) - 1).tolist()


@pytest.mark.parametrize("model", [SERVER, server])
def test_points_are_solved_in_batches(model, monkeypatch):
    monkeypatch.setattr(Solver, "_solve_alone", lambda *_: pytest.fail("a point was solved alone"))
    table = chains.sweep(model, {"threshold": range(1, 11), "arrival_rate": np.linspace(0.1, 0.9, 10)})
    assert_allclose(table["number.mean"], mean_number(table.arrival_rate, table.threshold), rtol=1e-12)


def test_a_bad_point_gets_a_row_and_the_others_are_solved():
    table = chains.sweep(SERVER, {"arrival_rate": [-1, 0.5, np.nan, 1.25, "fast"], "threshold": [2.5, 3, 10**9]})
    statuses = ["invalid"] * 15
    statuses[4], statuses[10] = "ok", "unstable"
    assert table.status.tolist() == statuses
    assert table["number.mean"][4] == pytest.approx(mean_number(0.5, 3), rel=1e-12)
    assert table["number.mean"].drop(4).isna().all()
    for row, words in {1: "arrival_rate", 3: "threshold", 5: "limit", 7: "nan", 10: "load is 1.25"}.items():
        assert words in table.message[row]


def test_a_function_that_raises_fails_only_its_own_rows():
    table = chains.sweep(lambda gap: server(arrival_rate=1 / gap), {"gap": [0, 2, -2]}, ["number.mean"])
    assert table.status.tolist() == ["failed", "ok", "invalid"]
    assert table.message[0].startswith("ZeroDivisionError")


UNIFORM = chains.Uniform(0.5, 1.5)
GRIDS = [
    (SERVER, {"setup": [None, UNIFORM, scipy.stats.expon(scale=3)], "service.k": [1, 3, 0], "threshold": [1, 7]}),
    (SERVER, {"service": [UNIFORM, chains.Gamma(0.3, 1)], "arrival_rate": [0.2, 0.9, 1]}),
    (chains.NPolicy(0.5, UNIFORM, 2), {"service.low": [0.2, 0, 1.2], "service.high": [1.5, 1, 4]}),
    (chains.NPolicy(0.5, chains.Pareto(3, 1), 2), {"service.shape": [3, 1.5, 1], "service.mean": [1, 0.5]}),
    (chains.NPolicy(0.5, chains.Deterministic(1), 2, chains.Deterministic(1)), {"setup.mean": [1, 0, 2]}),
    (chains.NPolicy(0.5, chains.Deterministic(1), 2), {"service.mean": [1, 0, 1.5]}),
    (chains.ProductionInventory(0.5, UNIFORM, 5, 1), {"base_stock": [6, 2], "reorder_level": [-2, 2, 5]}),
    (chains.TwoSpeed(0.8, UNIFORM, chains.Exponential(0.5), 3), {"threshold": [1, 40], "arrival_rate": [0.3, 1.5, 2]}),
    (
        chains.TwoStage(UNIFORM, 1, 2, 3),
        {"service_rate": [0.5, 0, 3], "fast_service_rate": [2, 1], "threshold": [1, 9]},
    ),
    (chains.NDPolicy(0.5, SERVER.service, 3), {"threshold": [4, None, 2], "workload_threshold": [1.5, 0, None, 3]}),
]


@pytest.mark.parametrize(("model", "grid"), GRIDS)
def test_each_row_is_what_a_single_solve_gives(model, grid):
    metrics = ["number.mean", "number.sf(5)", "number.ppf(0.9)", "cycle_rate"]
    table = chains.sweep(model, grid, metrics)
    for row, values in enumerate(itertools.product(*grid.values())):
        layout = model.to_dict()
        for name, value in zip(grid, values, strict=True):
            field, _, part = name.partition(".")
            layout[field] = layout[field] | {part: value} if part else value
        try:
            result = chains.from_dict(layout).solve()
        except (chains.InvalidModelError, chains.UnstableError) as error:
            assert table.status[row] == ("unstable" if isinstance(error, chains.UnstableError) else "invalid")
        else:
            assert_allclose(table.loc[row, metrics].tolist(), [result[metric] for metric in metrics], rtol=1e-11)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"grid": {"treshold": [1]}}, "Did you mean 'threshold'"),
        ({"grid": {"service.men": [1]}}, "Did you mean 'service.mean'"),
        ({"grid": {"threshold": range(5, 1)}}, "threshold has no values"),
        ({"grid": {"threshold": 4}}, "must be a list"),
        ({"grid": {}}, "names no parameter"),
        ({"grid": [1, 2]}, "must be a dict"),
        ({"metrics": ["number.mena"]}, "Did you mean 'mean'"),
        ({"metrics": ["number.mena"], "grid": {"arrival_rate": [2, 3]}}, "Did you mean 'mean'"),
        ({"metrics": ["number"]}, "not a single number"),
        ({"metrics": ["print('hello')"]}, "not a metric"),
        ({"model": server, "grid": {"treshold": [1]}}, "Did you mean 'threshold'"),
        ({"model": "server.toml"}, "chains.load"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "executor must be"),
    ],
)
def test_bad_input_is_refused_before_a_file_is_made(change, words, tmp_path):
    with pytest.raises(chains.InvalidModelError, match=words):
        chains.sweep(**{"model": SERVER, "grid": {"threshold": [1, 2]}, "out": tmp_path / "rows.csv", **change})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("count", "words"), [(10**4, "load=False"), (10**6, "limit is 10,000,000,000")])
def test_a_grid_past_the_limit_is_refused_at_once(count, words):
    with pytest.raises(chains.LimitError, match=words):
        chains.sweep(SERVER, {"threshold": range(1, count), "arrival_rate": np.linspace(0.1, 0.9, count)})


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_shows_when_asked_for(progress, capsys):
    chains.sweep(SERVER, {"threshold": range(1, 8)}, progress=progress)
    assert ("7/7" in capsys.readouterr().err) == bool(progress)
