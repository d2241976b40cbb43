import pytest

import chains

QUEUE = chains.NPolicy(arrival_rate=0.5, service=chains.Exponential(mean=1), threshold=3)
GRID = {"arrival_rate": [0.2, 0.7], "threshold": [1, 4]}


def mean_number(load, threshold):
    return load / (1 - load) + (threshold - 1) / 2


@pytest.mark.parametrize(
    "formula",
    [
        lambda queue: mean_number(queue.arrival_rate, queue.threshold),
        lambda threshold, arrival_rate, service_mean: mean_number(arrival_rate * service_mean, threshold),
        lambda **point: mean_number(point["arrival_rate"], point["threshold"]),
        lambda model: {"number.mean": mean_number(model.arrival_rate, model.threshold)},
        chains.analytic.solve,
    ],
)
def test_the_forms_of_a_formula(formula):
    comparison = chains.compare(QUEUE, formula, GRID, "number.mean")
    assert comparison.ok
    assert comparison.table["formula"].tolist() == pytest.approx([0.25, 1.75, 7 / 3, 23 / 6])


def test_an_approximation_is_ranked_and_held_to_rtol():
    def light_traffic(arrival_rate, threshold):
        return arrival_rate + (threshold - 1) / 2

    comparison = chains.compare(QUEUE, light_traffic, GRID, "number.mean", rtol=0.25)
    assert comparison.table["status"].tolist() == ["agree", "agree", "differs", "differs"]
    assert comparison.worst[["arrival_rate", "threshold", "difference"]].tolist() == pytest.approx([0.7, 1, -0.7])
    assert repr(comparison).endswith("verdict: disagree at 2 of 4 points")


def test_a_formula_that_divides_by_zero_differs_there():
    def fragile(arrival_rate):
        return mean_number(arrival_rate, 3) * (arrival_rate - 0.5) / (arrival_rate - 0.5)

    comparison = chains.compare(QUEUE, fragile, {"arrival_rate": [0.4, 0.5]})
    assert comparison.table["status"].tolist() == ["agree", "differs"]
    assert "ZeroDivisionError" in comparison.worst["message"]


def test_points_without_a_steady_state_are_left_out_and_counted():
    comparison = chains.compare(QUEUE, chains.analytic.solve, {"arrival_rate": [0.5, 1.5]})
    assert comparison.ok
    assert "1 left out as 'unstable'" in repr(comparison)


def test_nothing_compared_is_no_agreement():
    comparison = chains.compare(QUEUE, chains.analytic.solve, {"arrival_rate": [1.5]})
    assert (comparison.verdict, comparison.ok) == ("unchecked", False)
    with pytest.raises(chains.InvalidModelError, match="no point could be compared"):
        _ = comparison.worst


@pytest.mark.parametrize(
    ("formula", "metric", "message"),
    [
        (2.5, "number.mean", "formula must be a function"),
        (lambda model: "2.5", "number.mean", "must be one real number"),
        (lambda model: None, "number.mean", "must be one real number"),
        (lambda arrival_rate, treshold: 1, "number.mean", "Did you mean 'threshold'"),
        (lambda model: 1, "workload.mean", "The choices are: .*number"),
        (lambda model: 1, ["number.mean"], "one name"),
    ],
)
def test_bad_input(formula, metric, message):
    with pytest.raises(chains.InvalidModelError, match=message):
        chains.compare(QUEUE, formula, GRID, metric)
