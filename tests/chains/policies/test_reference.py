"""Answers worked out from transforms and renewal arguments at 100 digits, without any chain."""

import json
from pathlib import Path

import pytest

import chains

CASES = json.loads((Path(__file__).parents[2] / "policies.json").read_text())
BY_NAME = {case["id"]: case for case in CASES}
PRINTED_DIGITS = 5e-13


@pytest.mark.parametrize("name", BY_NAME)
def test_reference_case(name):
    case = BY_NAME[name]
    result = chains.from_dict(case["model"]).solve()
    for metric, expected in case["expected"].items():
        assert result[metric] == pytest.approx(expected, rel=case["rtol"], abs=0 if expected else 1e-15), metric
        if metric in ("number.mean", "workload.mean"):
            assert abs(result[metric] / expected - 1) <= result.error + PRINTED_DIGITS
    assert 0 < result.error <= case["rtol"]
