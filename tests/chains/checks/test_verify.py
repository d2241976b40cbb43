import pytest

import chains

EXPONENTIAL = chains.Exponential(mean=1)
QUEUE = chains.NPolicy(arrival_rate=0.5, service=EXPONENTIAL, threshold=3)
ERLANG, UNIFORM = chains.Erlang(k=2, mean=1), chains.Uniform(low=0.5, high=2.5)
PAPERS = [
    chains.NPolicy(arrival_rate=0.6, service=ERLANG, threshold=4, setup=chains.Gamma(shape=0.7, mean=2)),
    chains.ProductionInventory(demand_rate=0.6, production=ERLANG, base_stock=4, reorder_level=-1, setup=EXPONENTIAL),
    chains.TwoSpeed(arrival_rate=0.6, service=UNIFORM, fast_service=ERLANG, threshold=3, setup=EXPONENTIAL),
    chains.TwoStage(interarrival=UNIFORM, service_rate=0.5, fast_service_rate=1.2, threshold=4),
    chains.TwoStage(interarrival=UNIFORM, service_rate=0, fast_service_rate=1.2, threshold=4),
    chains.NDPolicy(arrival_rate=0.3, service=ERLANG, threshold=5, workload_threshold=3, batch={1: 0.5, 3: 0.5}),
    chains.NDPolicy(arrival_rate=0.6, service=ERLANG, workload_threshold=3, vacation=UNIFORM, resample=True),
]


@pytest.mark.parametrize("model", PAPERS, ids=lambda model: type(model).__name__)
def test_the_three_ways_agree(model):
    report = chains.verify(model, customers=200_000)
    assert report.ok, report
    assert [row.metric for row in report.rows if row.checked_by not in ("both", "simulation")] == []
    assert sum(row.checked_by == "both" for row in report.rows) >= 12


def test_the_report_holds_each_value_and_prints_a_verdict():
    report = chains.verify(QUEUE, ["number.mean", "modes.idle"], customers=50_000)
    table = report.table
    assert table["chain"].tolist() == table["formula"].tolist() == pytest.approx([2, 0.5])
    assert (abs(table["simulation"] - table["chain"]) < 2 * table["half_width"]).all()
    assert repr(report).endswith("verdict: agree on 2 of 2 metrics")


def test_rtol_admits_a_rounded_value():
    assert not chains.verify(QUEUE, formula={"number.pmf(0)": 0.1667}, customers=0)
    assert chains.verify(QUEUE, formula={"number.pmf(0)": 0.1667}, customers=0, rtol=1e-3)


def test_a_run_abstains_where_a_heavy_tail_would_mislead_it():
    queue = chains.NPolicy(arrival_rate=0.5, service=chains.Pareto(shape=1.5, mean=1), threshold=3)
    report = chains.verify(queue, "number.mean", customers=50_000)
    assert (report.verdict, report.rows[0].checked_by) == ("agree", "formula")
    assert "the simulation cannot tell" in report.notes[0]


def test_nothing_checked_is_no_agreement():
    model = chains.NDPolicy(arrival_rate=0.5, service=chains.Empirical(samples=[1, 2**0.5]), workload_threshold=3)
    report = chains.verify(model, "number.mean", customers=0)
    assert (report.verdict, report.ok) == ("unchecked", False)
    assert "has a density" in report.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": "workload.mean"}, "The choices are: .*number"),
        ({"metrics": "number"}, "must be one real number"),
        ({"metrics": []}, "no metric"),
        ({"metrics": 3}, "list of names"),
        ({"metrics": ["number.mean", "cycle_rate"], "formula": 2}, "one number for several metrics"),
        ({"formula": {"number.mean": "2"}}, "must be one real number"),
        ({"seed": -1}, "seed must be"),
        ({"customers": 5}, "100 or more"),
        ({"customers": None}, "100 or more"),
        ({"rtol": 0}, "rtol must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(chains.InvalidModelError, match=message):
        chains.verify(QUEUE, **options)


def test_only_a_stable_model_is_verified():
    with pytest.raises(chains.InvalidModelError, match="takes a model"):
        chains.verify("queue.toml")
    with pytest.raises(chains.UnstableError):
        chains.verify(chains.NPolicy(arrival_rate=2, service=EXPONENTIAL, threshold=3))
