import pytest

import chains


def test_rates_and_the_layout_of_model_files():
    bursts = chains.MMPP(generator=[[-1, 1], [3, -3]], rates=[2, 6])
    assert bursts.rate == pytest.approx(0.75 * 2 + 0.25 * 6)
    assert chains.MAP(D0=[[-2, 2], [0, -2]], D1=[[0, 0], [2, 0]]).rate == pytest.approx(1)
    assert chains.BMAP(D=[[[-3]], [[1]], [[2]]]).rate == pytest.approx(5)
    model = chains.NPolicy(arrivals=bursts, service=chains.Exponential(mean=0.1), threshold=2)
    assert chains.from_dict(model.to_dict()) == model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: chains.MAP(D0=[[-1]], D1=[[2]]), "row 0 .* sums to 1"),
        (lambda: chains.MAP(D0=[[1]], D1=[[-1]]), r"D1\[0, 0\] must be 0 or more"),
        (lambda: chains.MAP(D0=[[-1, 1]], D1=[[1]]), "must be square"),
        (lambda: chains.MMPP(generator=[[-1, 1], [1, -1]], rates=[1]), "must match"),
        (lambda: chains.MMPP(generator=[[0, 0], [0, 0]], rates=[1, 2]), "several closed classes"),
        (lambda: chains.MMPP(generator=[[-1, 1], [0, 0]], rates=[1, 0]), "no arrivals"),
        (lambda: chains.BMAP(D=[[[0]]]), "at least two"),
    ],
)
def test_bad_processes(build, message):
    with pytest.raises(chains.InvalidModelError, match=message):
        build()
