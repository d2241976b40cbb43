import io
import json
import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.chains.cli.test_solve_and_sweep import EXAMPLES, run
from tests.chains.cli.test_solve_and_sweep import folder as folder
from tests.chains.studies.test_optimize import cost_of
from tests.chains.sweeps.server import mean_number

BEST = "optimize server.toml --vary threshold=1:40 --cost number.mean --cost cycle_rate=50"


def test_the_best_threshold_and_what_it_costs_at_another_load():
    answer = json.loads(run(f"{BEST} --what-if arrival_rate=0.9,1.2 --json").stdout, parse_constant=pytest.fail)
    assert answer["parameters"] == {"threshold": 4}
    assert answer["cost"] == pytest.approx(cost_of(4))
    busy, unstable = answer["what_if"]
    assert busy["regret"] == pytest.approx(cost_of(4, 0.9) - min(cost_of(n, 0.9) for n in range(1, 41)))
    assert (unstable["cost"], unstable["feasible"]) == (None, False)


def test_a_constraint_bounds_a_continuous_parameter():
    line = 'optimize server.toml --vary arrival_rate=0.1:2.0 --cost arrival_rate=-1 --constraint "number.mean<=6"'
    assert mean_number(json.loads(run(f"{line} --json").stdout)["parameters"]["arrival_rate"]) == pytest.approx(6)


def test_the_edge_is_reported():
    assert "threshold=3 lies on the upper edge" in run(BEST.replace("1:40", "1:3")).stdout


def test_the_front_is_csv():
    front = pd.read_csv(io.StringIO(run(f"{BEST} --front --constraint 'threshold <= 3'").stdout))
    assert front["number.mean"].tolist() == pytest.approx([mean_number(0.7, n) for n in (1, 2, 3)])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{BEST} --constraint 'number.mean < 1'", "nothing is feasible. The nearest point is threshold=1"),
        (f"{BEST} --cost modes.idle=lots", "a weight"),
        (f"{BEST} --cost number.mean=2", "twice"),
        (f"{BEST} --cost modes.idle --front", "exactly two"),
        (f"{BEST} --what-if arival_rate=0.5", "Did you mean 'arrival_rate'"),
        (f"{BEST} --what-if threshold=2", "chosen by the search"),
        ("optimize server.toml --vary threshold=1:9", "give the cost"),
        ("solve server.toml --plot picture.doc", ".png, .svg or .pdf"),
        ("sweep server.toml --vary threshold=1:9 --plot nowhere/picture.png", "does not exist"),
        ("sweep server.toml --vary threshold=1:9 --vary service.k=1:9 --vary setup.mean=1:9 --plot p.png", "81 curves"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(line, words):
    answer = run(line)
    assert (answer.exit_code > 0, answer.stdout) == (True, "")
    assert words in answer.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve server.toml -m number_waiting.mean", "P(number_waiting &gt; x)"),
        ("solve weather.csv", "Transition probabilities"),
        ("sweep server.toml --vary threshold=1:9 --vary arrival_rate=0.5,2 -m cycle_rate", "2 (no finite answer)"),
        ("sweep server.toml --vary threshold=1:11 --vary arrival_rate=0.1:2:12 -m cycle_rate -o t.csv", "grey"),
        (BEST, "best: 4"),
        (f"{BEST} --front", "marked: threshold"),
    ],
)
def test_each_command_draws_its_picture(line, words):
    Path("weather.csv").write_text("0.9,0.1\n0.5,0.5\n")
    assert run(f"{line} --plot picture.svg").stdout == run(line).stdout
    assert words in Path("picture.svg").read_text("utf-8")


def test_a_missing_extra_is_reported_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in run("sweep server.toml --vary threshold=1:9 -o t.csv --plot p.png").stderr
    assert not Path("t.csv").exists()


PAGE = (EXAMPLES.parent / "command-line.md").read_text("utf-8").replace("\\\n", "")


@pytest.mark.parametrize("line", re.findall(r"^chains (.*)", PAGE, re.MULTILINE))
def test_the_commands_of_the_manual_run(line):
    shutil.copytree(EXAMPLES, "docs/examples")
    answer = run(line)
    assert answer.exit_code == 0, answer.stderr
