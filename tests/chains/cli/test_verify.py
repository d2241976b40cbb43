import json

import pytest
from click.testing import CliRunner

from chains.cli import main

MODEL = """
model = "NPolicy"
arrival_rate = 0.5
service = { type = "Exponential", mean = 1 }
threshold = 3
"""


@pytest.fixture
def verify(tmp_path):
    (tmp_path / "queue.toml").write_text(MODEL)
    return lambda *options: CliRunner().invoke(main, ["verify", str(tmp_path / "queue.toml"), *options])


def test_agreement_exits_with_0(verify):
    outcome = verify("--customers", "5e4")
    assert outcome.exit_code == 0
    assert "number.mean" in outcome.stdout
    assert "verdict: agree" in outcome.stdout


def test_disagreement_exits_with_3(verify):
    outcome = verify("--expect", "number.mean=2.01", "--customers", "0")
    assert outcome.exit_code == 3
    assert "formula differs" in outcome.stdout
    assert verify("--expect", "number.mean=2.01", "--customers", "0", "--rtol", "0.01").exit_code == 0


def test_nothing_checked_exits_with_4(verify):
    outcome = verify("--metric", "number.pmf(3000)", "--customers", "0")
    assert outcome.exit_code == 4
    assert "no formula" in outcome.stdout


def test_json(verify):
    report = json.loads(verify("--set", "threshold=5", "-m", "number.mean", "--customers", "0", "--json").stdout)
    (row,) = report["rows"]
    assert (report["verdict"], row["simulation"]) == ("agree", None)
    assert (row["chain"], row["formula"]) == pytest.approx((3, 3))


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--set", "arrival_rate=2"], 1, "must be below 1"),
        (["--metric", "numbr.mean"], 1, "Did you mean 'number'"),
        (["--customers", "7"], 1, "100 or more"),
        (["--expect", "2.5"], 2, "--expect takes"),
        (["--expect", "number.mean=two"], 2, "--expect takes"),
    ],
)
def test_bad_input(verify, options, status, message):
    outcome = verify(*options)
    assert outcome.exit_code == status
    assert message in outcome.stderr
