import multiprocessing
import os
import signal
import socket
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from click.testing import CliRunner
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import chains
from chains.cli import main
from tests.chains.sweeps.server import SERVER

GRID = {"threshold": range(1, 61), "arrival_rate": np.linspace(0.05, 1.1, 40)}
EXAMPLE = Path(__file__).parents[3] / "docs/examples/sleeping-server.toml"
COMMAND = ["sweep", str(EXAMPLE), "--vary", "threshold=1:50", "--vary", "service.mean=0.5:2:30"]


def test_any_number_of_threads_gives_the_same_bits():
    alone = chains.sweep(SERVER, GRID, workers=1)
    assert_frame_equal(chains.sweep(SERVER, GRID, workers=3), alone, check_exact=True)
    with ThreadPoolExecutor(2) as pool:
        assert_frame_equal(chains.sweep(SERVER, GRID, executor=pool), alone, check_exact=True)


def test_processes_take_a_distribution_that_pickle_refuses():
    erlang = scipy.stats.make_distribution(scipy.stats.gamma)(a=2) / 2
    model, grid = chains.NPolicy(0.7, erlang, 4, SERVER.setup), {"threshold": [1, 5]}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table = chains.sweep(model, grid, ["number.mean"], executor=pool)
    assert_allclose(table["number.mean"], chains.sweep(SERVER, grid)["number.mean"], rtol=1e-9)


@pytest.fixture(scope="module")
def client():
    chains.sweep(SERVER, GRID)  # The workers then find the kernels in the cache.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_the_command_runs_on_a_cluster(client):
    remote = CliRunner().invoke(main, [*COMMAND, "--scheduler", client.scheduler.address])
    assert remote.exit_code == 0
    assert remote.stdout == CliRunner().invoke(main, COMMAND).stdout
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 1


def test_a_cluster_that_loses_a_worker_gives_the_local_table(client, tmp_path):
    workers, grave = set(client.run(os.getpid).values()), tmp_path / "killed"

    def model(threshold, arrival_rate):
        if threshold == 30 and os.getpid() in workers and not grave.exists():
            grave.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return chains.NPolicy(arrival_rate, chains.Erlang(2, 1), threshold)

    table = chains.sweep(model, GRID, executor=client, out=tmp_path / "rows.parquet")
    assert grave.exists()
    assert_frame_equal(table, chains.sweep(model, GRID), check_exact=True)


def test_an_unreachable_scheduler_is_reported_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["chains.cli.sweep"], "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        run = CliRunner().invoke(main, [*COMMAND, "--scheduler", address, "-o", str(tmp_path / "rows.csv")])
    assert run.exit_code == 1 and f"cannot reach a Dask scheduler at {address}" in run.stderr
    assert not list(tmp_path.iterdir())
