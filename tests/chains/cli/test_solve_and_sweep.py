import io
import json
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import chains
from chains.cli import main
from chains.cli.values import parse_values
from tests.chains.sweeps.server import mean_number

EXAMPLES = Path(__file__).parents[3] / "docs/examples"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(EXAMPLES / "sleeping-server.toml", tmp_path / "server.toml")
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


@pytest.mark.parametrize(
    ("example", "metric", "value"),
    [
        ("sleeping-server", "number.mean", mean_number()),
        ("production-line", "modes.busy", 1.5 * 0.5),
        ("print-shop", "modes.busy", 1.1 * 1.6 * 0.4),
        # With one speed, each of these is a plain queue.
        ("faster-link --set fast_service.mean=1.2 --set setup=none", "number.mean", 0.9 + 0.81 * 1.5 / 0.2),
        ("inspection-desk --set service_rate=6", "modes.idle", 1 - 4 / 6),
    ],
)
def test_the_examples_solve(example, metric, value):
    name, _, settings = example.partition(" ")
    answer = json.loads(run(f"solve {shlex.quote(str(EXAMPLES / name))}.toml {settings} --json").stdout)
    assert answer[metric] == pytest.approx(value, rel=1e-9)


def test_solve_prints_the_metrics_that_are_asked_for():
    lines = run("solve server.toml --set threshold=9 --set service.mean=0.5 -m number.mean").stdout.splitlines()
    printed = dict(line.split() for line in lines[1:])
    assert list(printed) == ["number.mean", "error"]
    assert float(printed["number.mean"]) == pytest.approx(mean_number(0.7, 9, 0.5), rel=1e-9)


def test_an_infinite_mean_is_valid_json():
    printed = run("""solve server.toml --set 'service={type="Pareto", shape=1.5, mean=1}' --json""").stdout
    assert float(json.loads(printed, parse_constant=pytest.fail)["number.mean"]) == np.inf


def test_solve_takes_a_matrix():
    Path("chain.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 4\n1 1 -1\n1 2 1\n2 1 3\n2 2 -3\n")
    assert json.loads(run("solve chain.mtx --json").stdout)["probabilities"] == pytest.approx([0.75, 0.25])
    assert "0.75" in run("solve chain.mtx").stdout


def test_a_matrix_with_several_closed_classes_needs_a_start():
    Path("chain.csv").write_text("1;0;0\n0,25;0;0,75\n0;0;1\n")
    assert "--start" in run("solve chain.csv").stderr
    answer = json.loads(run("solve chain.csv --start 1 --json").stdout)
    assert answer["probabilities"] == pytest.approx([0.25, 0, 0.75])


def test_sweep_writes_the_grid_to_a_file_or_to_stdout():
    command = "sweep server.toml --vary threshold=1:50 --vary arrival_rate=0.1:0.95:100"
    assert "5,000 points in out.csv: 5,000 ok" in run(f"{command} -o out.csv").stderr
    table = pd.read_csv("out.csv")
    assert_allclose(table.arrival_rate, np.tile(np.linspace(0.1, 0.95, 100), 50), rtol=1e-14)
    assert_allclose(table["number.mean"], mean_number(table.arrival_rate, np.repeat(range(1, 51), 100)), rtol=1e-12)
    assert run(command).stdout == Path("out.csv").read_text()


def test_sweep_takes_a_file_of_points():
    Path("points.csv").write_text("Threshold;Arrival rate\n2;0,5\n3;1,5\n")
    swept = run("sweep server.toml --points points.csv")
    table = pd.read_csv(io.StringIO(swept.stdout))
    assert swept.exit_code == 0 and table.status.tolist() == ["ok", "unstable"]
    assert table["number.mean"][0] == pytest.approx(mean_number(0.5, 2), rel=1e-12)


def test_the_file_may_leave_out_what_is_varied():
    Path("open.toml").write_text(Path("server.toml").read_text().replace("threshold = 4", ""))
    assert run("sweep open.toml --vary threshold=1:3").stdout == run("sweep server.toml --vary threshold=1:3").stdout


def test_the_command_and_the_function_resume_each_other():
    run("sweep server.toml --vary threshold=1:3 -o out.csv")
    assert chains.sweep(chains.load("server.toml"), {"threshold": [1, 2, 3]}, out="out.csv", load=False)["ok"] == 3
    assert "--overwrite" in run("sweep server.toml --vary threshold=1:4 -o out.csv").stderr
    assert "4 ok" in run("sweep server.toml --vary threshold=1:4 -o out.csv --overwrite").stderr


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-1:2", [-1, 0, 1, 2]),
        ("0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("0.01:10:4:log", [0.01, 0.1, 1, 10]),
        ("1, 2.5,none", [1, 2.5, None]),
        ("7", [7]),
    ],
)
def test_ranges_hold_the_values_that_were_meant(text, values):
    assert list(parse_values("x", text)) == values


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve server.toml --set arrival_rate=-1", "with --set: arrival_rate must be"),
        ("solve server.toml --set service.mean=nan", "service.mean must be"),
        ("solve server.toml --set threshold=2.5", "threshold must be a whole number"),
        ("solve server.toml --set threshold=1e12", "the limit is"),
        ("solve server.toml --set treshold=2", "Did you mean 'threshold'"),
        ("solve server.toml --set threshold", "as in threshold=8"),
        ("""solve server.toml --set 'setup={type="Uniform", low=-1, high=1}'""", "setup.low must be"),
        ("solve server.toml --set arrival_rate=1.12", "load is 1.12"),
        ("solve server.toml --metric number.mena", "Did you mean 'mean'"),
        ("solve lost.toml", "lost.toml: No such file"),
        ("sweep server.toml", "give either --vary"),
        ("sweep server.toml --vary treshold=1:5", "Did you mean 'threshold'"),
        ("sweep server.toml --vary threshold=5:1", "reversed"),
        ("sweep server.toml --vary arrival_rate=0.1:0.9", "needs the number of values"),
        ("sweep server.toml --vary arrival_rate=0.1:0.9:0", "counts the values"),
        ("sweep server.toml --vary threshold=1:1000000000000", "limit"),
        ("sweep server.toml --vary threshold=1:5 -m modes.idel", "Did you mean 'idle'"),
        ("sweep server.toml --vary threshold=1:5 -o lost/out.csv", "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(line, words):
    failed = run(line)
    assert failed.exit_code != 0 and not failed.stdout
    assert words in failed.stderr.splitlines()[-1]


def test_a_cluster_without_its_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[dask]" in run("sweep server.toml --vary threshold=1:5 --scheduler unused").stderr
