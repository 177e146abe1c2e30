"""A sample of the generated problems. ``python -m benchmarks.awkward`` runs thousands."""

import pytest

from sklearn_wbsgd import WeightedBatchRegressor
from sklearn_wbsgd._estimator.base import WeightedBatchModel
from sklearn_wbsgd._phases.catalogue import FAMILIES
from sklearn_wbsgd._solver.loop import Fit
from sklearn_wbsgd._streams.summary import Summary

from .generator import FIRST_DEVIANCE, FIRST_STREAM, FIRST_WIDE, generate
from .verdict import judge

#: Between them, these problems reach every phase.
REACHING = [1000, 1003, 1006, 1012, 1026, 1063, 1066, 1100, 1133, 1256]
#: This one is an ordinary problem.
TIDY = 261
#: Each of these has shown a fault.
ONCE_FAULTY = [241, 735, 946, 960, 961, 1320, 1529, 1683, 2570, 3858, 4274]
#: So has each of these, on counts or amounts.
FAULTY_AMOUNTS = [100212, 100232, 100711, 101280]


@pytest.mark.slow
@pytest.mark.parametrize("seed", sorted({*range(30), *ONCE_FAULTY}))
def test_a_fit_keeps_every_promise(seed):
    assert not judge(case := generate(seed, column_options=seed not in ONCE_FAULTY)).faults, str(
        case
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(FIRST_DEVIANCE + 3, FIRST_DEVIANCE + 18), *FAULTY_AMOUNTS])
def test_a_fit_of_counts_or_amounts_keeps_every_promise(seed):
    assert not judge(case := generate(seed)).faults, str(case)


@pytest.mark.parametrize("seed", [2264, 4894], ids=["at the edge of a tube", "a wild step"])
def test_two_very_heavy_rows(seed):
    assert not judge(generate(seed)).faults


@pytest.mark.slow
@pytest.mark.parametrize("seed", [200078, 200399], ids=["hinge", "squared error"])
def test_thousands_of_bounded_coefficients_on_few_rows_are_proved(seed):
    verdict = judge(generate(seed))
    assert verdict.is_proved
    assert not verdict.faults


def test_a_fenchel_gap_that_rounds_below_zero():
    case = generate(668, column_options=False)
    case.model.set_params(partition="spread", max_iter=50)
    assert not judge(case).faults


@pytest.mark.slow
@pytest.mark.parametrize("first", [*range(30, 300, 30), FIRST_DEVIANCE + 30, FIRST_DEVIANCE + 60])
def test_more_fits_keep_every_promise(first):
    cases = map(generate, range(first, first + 30))
    assert not {str(case): faults for case in cases if (faults := judge(case).faults)}


@pytest.mark.slow
@pytest.mark.parametrize("first", [FIRST_WIDE + 20, FIRST_WIDE + 100, FIRST_STREAM + 5])
def test_more_fits_without_room_and_streams_keep_every_promise(first):
    cases = map(generate, range(first, first + 30))
    assert not {str(case): faults for case in cases if (faults := judge(case).faults)}


def test_ordinary_problems_are_proved():
    """An infinite gap breaks no promise, so this is what notices a proof that has gone missing."""
    cases = (generate(seed) for seed in range(400, 520))
    small = [case for case in cases if case.is_ordinary and case.X.size <= 1000]
    assert len(small) >= 10
    assert all(case.model.fit(*case.arguments()).converged_ for case in small)


@pytest.mark.slow
def test_the_problems_reach_every_family_of_phases(monkeypatch):
    reached, advance = set(), Fit.advance

    def watched(fit, place):
        reached.add(FAMILIES[fit.settings.solver][fit.histories[place].family])
        advance(fit, place)

    monkeypatch.setattr(Fit, "advance", watched)
    assert not [seed for seed in REACHING if judge(generate(seed)).faults]
    assert reached == {family for families in FAMILIES.values() for family in families}


@pytest.mark.parametrize(
    ("fault", "change"),
    [
        ("wrong objective", lambda model: {"objective_": model.objective_ * (1 - 1e-7)}),
        ("beaten", lambda model: {"coef_": model.coef_ * 1.05}),
        ("wrong cause", lambda model: {"converged_": False}),
        ("exception", lambda model: 1 / 0),
    ],
)
def test_a_broken_promise_is_noticed(monkeypatch, fault, change):
    fit = WeightedBatchModel.fit

    def spoiled(model, *arguments):
        vars(model).update(change(fit(model, *arguments)))

    monkeypatch.setattr(WeightedBatchModel, "fit", spoiled)
    assert fault in judge(generate(TIDY, column_options=False)).faults


def test_a_stream_that_goes_astray_is_noticed(monkeypatch):
    case = generate(TIDY, column_options=False)
    case.model, case.y = WeightedBatchRegressor(), case.X.sum(axis=1) + case.y
    case.traits |= {"chunk": 7, "targets": 1}
    assert not judge(case).faults
    monkeypatch.setattr(Summary, "merged", lambda _, latest: latest)
    assert "a constant" in judge(case).faults["astray"]
