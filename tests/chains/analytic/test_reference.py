"""The formulas against answers worked out elsewhere at 100 digits."""

import json
import re
from pathlib import Path

import pytest

import chains

CASES = {case["id"]: case for case in json.loads((Path(__file__).parents[2] / "policies.json").read_text())}
CASES = {name: case for name, case in CASES.items() if hasattr(chains, case["model"]["model"])}


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name):
    case = CASES[name]
    model = chains.from_dict(case["model"])
    steady = chains.analytic.solve(model)
    for metric, expected in case["expected"].items():
        at_time = re.fullmatch(r"transient\((\d+)\)\.(.*)", metric)
        found = chains.analytic.transient(model, int(at_time[1]))[at_time[2]] if at_time else steady[metric]
        assert found == pytest.approx(expected, rel=case["rtol"], abs=0), metric
