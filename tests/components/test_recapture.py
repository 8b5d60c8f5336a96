"""The likelihood of a marking run and a recapture run, and of unequal effort, against plain sums over the fish."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import tfp_salmonid
from tfp_salmonid import Study
from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.components.recapture import recapture_run
from tfp_salmonid.components.removal import RemovalCatch
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.data.marks.counts import Marks, chapman

NUMBER = np.arange(300)
CHANCES = st.floats(0.05, 0.95)


def present(mean, dispersion):
    if dispersion is None:
        return stats.poisson.pmf(NUMBER, mean)
    return stats.nbinom.pmf(NUMBER, dispersion, dispersion / (dispersion + mean))


def two_runs(mean, first, second, marked, unmarked, dead, again, new, dispersion=None):
    """The chance of one class's catches and of each number present."""
    chance = present(mean, dispersion) * stats.binom.pmf(marked + unmarked + dead, NUMBER, first)
    chance *= stats.binom.pmf(new, (NUMBER - marked - dead).clip(0), second)
    return chance * stats.binom.pmf(again, marked, second)


def one_survey(marked, unmarked, again, new, unmeasured=0):
    catch = np.array([[[*new, unmeasured], [*again, 0]]], float)
    return Marks(np.array([True]), np.array([marked], float), np.array([unmarked], float), catch)


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.floats(0.5, 30), CHANCES, CHANCES, *[st.integers(0, 6)] * 5), min_size=2, max_size=2),
    st.sampled_from([None, 3.0]),
)
def test_two_runs_are_the_sum_over_the_number_present(classes, dispersion):
    mean, first, second, lost, unmarked, dead, again, new = np.array(classes).T
    marked = lost + again
    data = one_survey(marked, unmarked, again, new).arrays()
    data = as_tensors(data | {"catch": np.append(marked + unmarked + dead, 0)[None, None]})
    expected, k = as_tensors((mean[None], dispersion and np.array([dispersion])))
    logits = as_tensors((special.logit(first), special.logit(second)))
    found = RemovalCatch(expected, logits[0], data["recapture_made"], None, k).log_prob(data["catch"])
    found += recapture_run(expected, *logits, data, k).log_prob(data["recapture_run"])
    each = zip(mean, first, second, marked, unmarked, dead, again, new, strict=True)
    assert found.numpy()[0] == pytest.approx(sum(np.log(two_runs(*own, dispersion).sum()) for own in each), abs=1e-6)


def test_unmeasured_fish_of_a_recapture_run_could_be_of_any_class():
    marks = one_survey([3, 2], [0, 0], [1, 2], [2, 4], unmeasured=3)
    data, mean, second = as_tensors(marks.arrays()), np.array([9.0, 14.0]), np.array([0.3, 0.6])
    node = recapture_run(*as_tensors((mean, np.zeros(2), special.logit(second))), data)
    caught, share = mean / 2 * second, marks.measured.item()
    total = sum(
        np.prod(stats.poisson.pmf(new, caught) * stats.binom.pmf([2, 4], new, share))
        for new in ([2 + some, 7 - some] for some in range(4))
    )
    total *= stats.binom.pmf([1, 2], [3, 2], second).prod()
    assert node.log_prob(data["recapture_run"]).numpy() == pytest.approx([np.log(total)])


def test_draws_of_a_recapture_run_follow_its_probabilities():
    data = as_tensors(one_survey([1], [2], [0], [0]).arrays())
    node = recapture_run(*as_tensors((np.array([2.0]), np.array([0.3]), np.array([-0.2]))), data)
    draws = node.sample(4000, seed=(1, 2)).numpy()
    values = np.array([[[[new, 0], [again, 0]]] for new, again in itertools.product(range(12), range(2))], float)
    chances = np.exp(node.log_prob(values).numpy()[:, 0])
    assert chances.sum() == pytest.approx(1)
    assert [(draws == value).all(axis=(1, 2, 3)).mean() for value in values] == pytest.approx(chances, abs=0.025)


def test_thousands_of_unmarked_fry_keep_float32_and_its_gradient_right():
    arrays = one_survey([0, 40], [3000, 0], [0, 20], [2500, 30]).arrays()
    found = []
    for dtype in (tf.float64, tf.float32):
        data, point = as_tensors((arrays, np.array([[9000.0, 90], [-0.6, 0], [-0.9, 0.1]])), dtype)
        with tf.GradientTape() as tape:
            tape.watch(point)
            value = recapture_run(*tf.unstack(point), data).log_prob(data["recapture_run"])
        found.append(np.append(tape.gradient(value, point), value))
    assert found[1] == pytest.approx(found[0], rel=0.01, abs=0.2)


def test_a_fish_that_both_runs_caught_unmarked_is_counted_once():
    marks, rng = one_survey([2, 1], [6, 0], [1, 1], [5, 3]), np.random.default_rng(0)
    missed, second = np.full((8000, 1, 2), 12 * 0.4), np.full((8000, 1, 2), 0.5)
    number = [8, 1] + marks.newly_caught(missed, second, rng)[:, 0] + rng.poisson(missed * 0.5)[:, 0]
    for own, counts in zip(number.T, [(2, 6, 0, 1, 5), (1, 0, 0, 1, 3)], strict=True):
        exact = two_runs(12, 0.6, 0.5, *counts)
        assert np.bincount(own, minlength=len(NUMBER)) / len(own) == pytest.approx(exact / exact.sum(), abs=0.015)


@settings(max_examples=15)
@given(CHANCES, st.tuples(*[st.floats(0.2, 3)] * 2), st.tuples(*[st.integers(0, 9)] * 3), st.sampled_from([None, 0.3]))
def test_passes_of_unequal_effort_are_the_sum_over_the_number_present(p, later, catches, decline):
    effort, chance, left = np.array([1, *later]), present(25, None), NUMBER
    for earlier, (own, caught) in enumerate(zip(effort, catches, strict=True)):
        capture = 1 - (1 - p / (1 + earlier * (decline or 0))) ** own
        chance, left = chance * stats.binom.pmf(caught, left, capture), (left - caught).clip(0)
    given = np.array([25.0]), special.logit([p]), np.ones(3), None, None, decline and decline * np.arange(3), effort
    value = np.column_stack([catches, np.zeros(3)])
    assert RemovalCatch(*as_tensors(given)).log_prob(value).numpy() == pytest.approx(np.log(chance.sum()), abs=1e-6)


def test_chapmans_estimate_and_its_error():
    assert chapman(np.array(100), np.array(90), np.array(30)) == pytest.approx((295.5, 35.4), abs=0.05)


def fished(site, rng, number, efforts=None):
    """Fish by fish. Without `efforts` it is by mark and recapture, and fish under 70 mm get no mark."""
    length = np.where(rng.random(number) < 0.5, rng.normal(65, 7, number), rng.normal(135, 15, number)).round()
    escape = special.expit(-0.2 - 0.008 * (length - 100))
    fish = pd.DataFrame({"site": site, "date": "2020-08-03", "length_mm": length, "pass": 1})
    if efforts:
        passes = 1 + (np.log(rng.random(number)) / np.log(escape) > np.cumsum(efforts)[:, None]).sum(axis=0)
        return fish.assign(**{"pass": passes}, effort=600 * np.append(efforts, 0)[passes - 1]).query("effort > 0")
    first, second, answers = rng.random(number) > escape, rng.random(number) > escape**0.7, np.array(["N", "Y"])
    is_marked, again = first & (length >= 70), fish.assign(date="2020-08-05", event="recapture")
    again = again.assign(length_mm=length + rng.integers(-3, 4, number), recaptured=answers[1 * is_marked])
    return pd.concat([fish.assign(event="mark", marked=answers[1 * is_marked])[first], again[second]])


def mixed_study(**options):
    rng = np.random.default_rng(2)
    fish = pd.concat([fished("A", rng, 500), fished("B", rng, 600, [1, 0.4, 1.5])], ignore_index=True)
    fish.loc[fish.index % 9 == 0, "length_mm"] = np.nan
    return Study({"model": "removal", "options": options}, fish=fish), fish


def test_the_model_gives_each_survey_the_likelihood_of_its_kind():
    study, fish = mixed_study(groups=[], capture_decline=False, effort_exponent=1)
    model, rng = analyse(study._design), np.random.default_rng(0)
    v = {name: value + rng.normal(0, 0.03, np.shape(value)) for name, value in model.starts[0].items()}
    data = as_tensors(dict(model.problem.data))
    found = model.joint.log_likelihood(model.joint.predictors(as_tensors(v), data), data).numpy()
    mean = v["typical_density"] * np.exp(v["density_by_survey"].ravel())
    logit = special.logit(v["typical_capture"]) + v["capture_by_survey"].ravel()
    first = logit[0] + v["typical_marking_shift"]
    second = special.expit(first + v["typical_recapture_shift"] + v["recapture_shift_by_survey"][0])
    marked, unmarked, again, new = ((fish[name] == word).sum() for name in ("marked", "recaptured") for word in "YN")
    number = np.arange(marked + unmarked, 1500)
    chance = stats.poisson.pmf(number, mean[0]) * stats.binom.pmf(marked + unmarked, number, special.expit(first))
    chance *= stats.binom.pmf(new, number - marked, second) * stats.binom.pmf(again, marked, second)
    shares = -np.diff(special.expit(-logit[1]) ** np.array([0, 1, 1.4, 2.9]))
    depletion = stats.poisson.logpmf(fish.query("site == 'B'").groupby("pass").size(), mean[1] * shares).sum()
    assert found == pytest.approx([np.log(chance.sum()), depletion])


def test_a_study_of_both_kinds_is_recovered_reported_and_reopened(tmp_path):
    study, _ = mixed_study(bounds_mm=[0, 100, 200], capture_decline=False)
    study.fit(tmp_path / "run", method="advi", progress=False)
    run = tfp_salmonid.load(tmp_path / "run")
    found = run.table("abundance")
    assert found["mean"].tolist() == pytest.approx([500, 600], rel=0.1)
    assert (found["lower"] < [500, 600]).all() and (found["upper"] > [500, 600]).all()
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(words in page for words in ("Chapman", "Carle-Strub", "released with a mark", "1 - (1 - p)^(e^g)"))
    catch = tfp_salmonid.predict(tmp_path / "run", new_sites="C").table.query("quantity == 'total_catch'")["mean"]
    assert len(catch) and catch.between(100, 3000).all()
