"""The cohort model against the paper's equations, written again as plain loops over the raw tables."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from test_components import removal_by_summing

from tfp_salmonid import Study
from tfp_salmonid.age_structure import thermal
from tfp_salmonid.age_structure.findings import checks, counts
from tfp_salmonid.backend import as_tensors, tf, uncompiled
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.inference.density.target import Target

AGES, B_W, A_W = 3, 3.01, 1.09e-5
TEMPERATURES = {"temperature_min": 3.56, "temperature_opt": 13.11, "temperature_max": 19.48}


def build(frames, formulas=None, **options):
    config = {"model": "cohort", "options": {"ages": AGES, **TEMPERATURES, **options}, "formulas": formulas or {}}
    model = analyse(Study(config, **frames)._design)
    rng = np.random.default_rng(1)
    values = dict(model.starts[0])
    for variable in model.joint.variables:
        if variable.scale or variable.name.endswith("effect"):
            values[variable.name] = rng.normal(0, 8 if "emergence" in variable.name else 0.2, variable.shape)
    away_from_zero = {"typical_capture_slope": 4.0, "skew": 0.4, "yearling_spread": -0.1, "earlier_fry": 0.3}
    return model, values | {name: np.array(value) for name, value in away_from_zero.items() if name in values}


def log_likelihood(model, values):
    """By the joint distribution's last nodes. Its own methods would first trace it, which takes seconds."""
    data = as_tensors(dict(model.problem.data))
    nodes = model.joint.observations(model.joint.predictors(as_tensors(values), data), data)
    return {name: np.sum(node.log_prob(data[name])) for name, node in nodes.items()}


def follow_cohorts(model, values, frames, site):
    """Mean lengths on each day, and each year's densities, by stepping W^b through every day."""
    design, options, v, data = model.design, model.design.options, values, model.problem.data
    s, b = design.sites.index(site), values["growth_exponent"]
    celsius = frames["environment"].set_index(pd.to_datetime(frames["environment"]["date"]))["temperature_c"]
    flow = frames["covariates"].set_index(["site", "year"])["flow"]
    fished = set(zip(frames["surveys"]["site"], frames["surveys"]["date"].str[:4].astype(int), strict=True))
    surveyed = flow[sorted(fished)]
    effect = {
        label: size
        for name, rate in design.rates.items()
        for label, size in zip(rate.coords.get(f"{name}_term", []), v.get(f"{name}_effect", []), strict=True)
    }
    age = np.arange(options.components)
    fry, group = (A_W * v.get("emergence_length", 30) ** B_W) ** b, age.clip(max=options.groups - 1)

    def of_ages(cells):
        return cells[age.clip(max=len(cells) - 1)]

    def rates_in(y, year):
        x = (flow[site, year] - surveyed.mean()) / surveyed.std(ddof=0)
        growth = np.log(v["typical_growth"]) + v["growth_by_site"][s] + v["growth_by_site_year"][s, y] + 0 * age
        if "growth_by_site_age" in v:
            growth += of_ages(v["growth_by_site_age"][s] + v["growth_by_site_year_age"][s, y])
        growth -= v.get("slowing_at_1", 0) * (age >= 1)
        growth -= v.get("slowing_at_2", 0) * (age >= 2) + v.get("adult_slowing", 0) * (age - 2).clip(0)
        survival = np.log(v["typical_survival"]) + v["survival_by_site_year"][s, y] + effect.get("survival:flow", 0) * x
        survival += v["survival_by_site"][s] if "survival_by_site" in v else 0
        late = v["emergence_by_site_year"][s, y] if "emergence_by_site_year" in v else 0
        emergence = 105 + 120 * np.tanh((v["typical_emergence"] + late) / 120)
        t, day = celsius[str(year)].to_numpy(), np.arange(1, len(celsius[str(year)]) + 1)
        n = (t - 3.56) * (t - 19.48)
        warmth = np.where((t > 3.56) & (t < 19.48), n / (n - (t - 13.11) ** 2), 0)[:, None] + 0 * age
        is_out = (day > design.survey_day[s, y]) & (not options.fry_missed)
        warmth[:, 0] *= np.where(is_out, 1, special.expit((day - emergence) / 4))
        return {
            "growth": growth + effect.get("growth:flow", 0) * x,
            "survival": of_ages(survival),
            "recruits": np.log(v["typical_recruitment"])
            + v["recruitment_by_site"][s]
            + v["recruitment_by_site_year"][s, y],
            "before": warmth[: design.survey_day[s, y]].sum(axis=0),
            "after": warmth[design.survey_day[s, y] :].sum(axis=0),
            "daily": warmth,
        }

    years = {year: rates_in(y, year) for y, year in enumerate(design.years)}
    if options.has_old_ages:
        firsts = list(years.values())[:AGES]
        usual = {name: np.mean([own[name] for own in firsts], axis=0) for name in firsts[0] if name != "daily"}
        usual["daily"] = np.stack([usual["before"], usual["after"]])
        years = dict.fromkeys(range(options.plus_group_ages + 2), usual) | years
    size, density, length, found = fry + 0 * age, 1e-11 + 0 * age, None, {}

    def crowding():
        return (np.log(density.sum()) - data["density_centre"]) / data["density_sd"]

    for year, rates in years.items():
        survival = np.exp(rates["survival"])
        if year > 2001:
            pooled = np.bincount(group, density * length) / np.bincount(group, density)
            longer = ((pooled - data["length_centre"]) / data["length_sd"])[group]
            survival *= np.exp(
                effect.get("survival:density", 0) * crowding() + effect.get("survival:mean_length", 0) * longer
            )
        alive = density * survival
        density, older = np.append(np.exp(rates["recruits"]), alive[:-1]), np.append(fry, size[:-1])
        if options.plus_group:
            density[-1], older[-1] = alive[-2:].sum(), np.average(size[-2:], weights=alive[-2:])
        first_plus = options.plus_group and not options.has_old_ages and year == 2001
        if first_plus:
            density[-1], older[-1] = density[-2] * survival[-1], older[-2]
        rate = np.exp(rates["growth"] + (year >= 2001) * effect.get("growth:density", 0) * crowding())
        gains = b * rate / 100 * rates["daily"]
        older[-1] += first_plus * gains[:, -1].sum()
        daily = ((older + gains.cumsum(axis=0)) ** (1 / b) / A_W) ** (1 / B_W)
        size, found[year] = older + gains.sum(axis=0), (daily, density)
        length = daily[design.survey_day[s, design.years.index(year)] - 1] if year in design.years else None
    return found


def by_pass(first, passes, values):
    return [first / (1 + values["capture_decline"] * earlier ** values["decline_shape"]) for earlier in range(passes)]


def by_brute_force(model, values, frames):
    design, v, total = model.design, values, {"catch": 0.0, "known_ages": 0.0}
    lower = design.classes.lower
    cohorts = {site: follow_cohorts(model, values, frames, site) for site in design.sites}
    for survey in frames["surveys"].itertuples():
        date = pd.Timestamp(survey.date)
        s, y, (daily, density) = (
            design.sites.index(survey.site),
            design.years.index(date.year),
            cohorts[survey.site][date.year],
        )
        length, age, skew = daily[date.day_of_year - 1], np.arange(len(density)), v.get("skew", 0)
        if "fry_length_by_site_year" in v:
            length = length * np.exp(v["fry_length_by_site_year"][s, y] * (age == 0))
        density = density * np.exp(v["reach_share_by_site_year"][s, y])
        if early := design.survey_day[s, y] - date.day_of_year:
            density *= np.exp(np.where(age, v["earlier_older"], v["earlier_fry"]) * early / 100)
            density *= np.exp(v["earlier_share_by_site_year_visit"][s, y, 0])
        if design.options.fry_missed and date.day_of_year < 105 + 120:
            out = special.expit((date.day_of_year - 105) / 15)
            density[0] *= v["typical_fry_seen"] * np.exp(v["fry_seen_by_site_year"][s, y]) * out
        log_cv = v["spread_by_site"][s] + 0.0 * age
        if "spread_by_site_year_age" in v:
            log_cv += v["spread_by_site_year_age"][s, y, age.clip(max=design.options.ages - 1)]
        log_cv += v.get("yearling_spread", 0) * (age > 0) + v.get("adult_spread", 0) * np.log(age.clip(1))
        cv = v["typical_spread"] * np.exp(log_cv)[:, None]
        median = length[:, None] * np.exp(-skew * cv**2 / 2)
        below = stats.norm.cdf((((lower[1:] - 0.5) / median) ** (1 - skew) - 1) / ((1 - skew) * cv))
        odd = v.get("outlier_share", 0) + 1e-9
        shares = (1 - odd) * np.diff(below, prepend=0, append=1) + odd / len(lower)
        present = survey.area_m2 * getattr(survey, "proportion_sampled", 1) * density[:, None] * shares
        slope = v["typical_capture_slope"] + v["capture_slope_by_site"][s]
        p = special.expit(
            special.logit(v["typical_capture"])
            + v["capture_by_site"][s]
            + v["capture_by_site_year"][s, y]
            + slope * (lower + 4.5 - 100) / 1000
        )
        fish = frames["fish"][(frames["fish"]["site"] == survey.site) & (frames["fish"]["date"] == survey.date)]
        for c, least in enumerate(lower):
            these = fish[fish["length_mm"].clip(lower[0], lower[-1]).between(least, least + 9)]
            catches = [(these["pass"] == number + 1).sum() for number in range(survey.passes)]
            total["catch"] += removal_by_summing(
                catches, present[:, c].sum(), by_pass(p[c], survey.passes, v), v.get("dispersion")
            )
            if "age" in these and these["age"].notna().any():
                ages = np.bincount(these["age"].dropna().clip(0, len(density) - 1).astype(int), minlength=len(density))
                true, wrong = present[:, c] / present[:, c].sum(), design.options.ageing_error / 2
                read = true + wrong * np.diff(true, 2, prepend=true[0], append=true[-1])
                total["known_ages"] += stats.multinomial.logpmf(ages, ages.sum(), read)
    return total


PAPER_AGES = {"plus_group_ages": 1, "growth_by_age": False, "varying_spread": False}
FEEDBACK = {
    "growth": "flow + density + (1 | site/year)",
    "survival": "flow + density + mean_length + (1 | site:year)",
}


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        ({}, {"plus_group": False, "outliers": False, "skew": False} | PAPER_AGES),
        ({}, PAPER_AGES),
        (FEEDBACK, PAPER_AGES),
        ({}, {}),
        ({}, {"counts": "negative_binomial"}),
        ({}, {"estimate_temperatures": True}),
        (FEEDBACK, {}),
        ({}, {"smolt_age": 3}),
    ],
    ids=["paper", "one old age", "with feedback", "default", "dispersed", "temperatures", "feedback", "smolts"],
)
def test_the_likelihood_equals_brute_force(frames, formulas, options):
    frames["surveys"]["proportion_sampled"] = [1, 0.6, 1, 1, 1]
    model, values = build(frames, formulas, **options)
    expected = by_brute_force(model, values, frames)["catch"]
    # Estimated temperatures act through a series, which the next test holds to the daily sums.
    model.problem = replace(model.problem, data=by_days(model) if "temperature_opt" in values else model.problem.data)
    assert log_likelihood(model, values)["catch"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("day", ["03-01", "06-10"])
def test_the_likelihood_of_early_surveys_equals_brute_force(frames, day):
    for table in (frames["fish"], frames["surveys"]):
        table["date"] = table["date"].replace({"2002-09-20": f"2002-{day}", "2003-10-02": f"2003-{day}"})
    model, values = build(frames, fry_missed=True)
    expected = by_brute_force(model, values, frames)["catch"]
    assert log_likelihood(model, values)["catch"] == pytest.approx(expected, abs=0.02)
    model.problem = replace(model.problem, data=by_days(model))
    assert log_likelihood(model, values)["catch"] == pytest.approx(expected, abs=0.02)


def by_days(model):
    return {name: array for name, array in model.problem.data.items() if not name.startswith("thermal_")}


@pytest.mark.parametrize(("warming", "width"), [(0, 120), (8, 45), (-4, 1)])
def test_the_series_for_estimated_temperatures_agrees_with_the_daily_sums(frames, warming, width):
    frames["environment"]["temperature_c"] = (frames["environment"]["temperature_c"] + warming).clip(0)
    model, values = build(frames, estimate_temperatures=True, emergence_width=width)
    rng, draws = np.random.default_rng(1), {name: np.stack([value] * 20) for name, value in values.items()}
    for name in ("temperature_opt", "degrees_below_opt", "degrees_above_opt"):
        draws[name] = draws[name] * rng.lognormal(0, 0.2, 20)
    draws = as_tensors(draws | {"typical_emergence": rng.normal(0, 60, 20)})
    series, daily = (
        np.array(thermal.thermal_time(model.joint, draws, as_tensors(data)))
        for data in (dict(model.problem.data), by_days(model))
    )
    assert np.abs(series - daily).mean() < 0.1
    np.testing.assert_allclose(series, daily, atol=0.5, rtol=0.005)


@pytest.mark.parametrize("options", [{}, {"species": "brook_trout"}, {"smolt_age": 2}, {"flat_priors": True}])
def test_a_fit_starts_at_its_readings_and_a_new_growth_law_leaves_the_lengths_in_place(frames, options):
    model, _ = build(frames, **options)
    joint, data, start = model.joint, as_tensors(dict(model.problem.data)), model.sampled_starts()[0]

    def lengths(values):
        return joint.population(joint.reparameterise(as_tensors(values), data), data).log_length[..., -3:, :2]

    for name, value in joint.reparameterise(as_tensors(start), data).items():
        np.testing.assert_allclose(value, model.starts[0][name], atol=1e-9)
    if "flat_priors" not in options:
        other = start | {"growth_exponent": start["growth_exponent"] + 0.1}
        assert np.abs(np.mean(lengths(other) - lengths(start), axis=1)).max() < 0.015


def test_a_second_survey_in_a_year_sees_shorter_fish_of_the_same_cohorts(frames):
    again = frames["fish"].query("date == '2002-09-20'")
    frames["fish"] = pd.concat([frames["fish"], again.assign(date="2002-07-25", length_mm=again["length_mm"] - 12)])
    frames["surveys"].loc[5] = ["A", "2002-07-25", 3, 310.0]
    model, values = build(frames)
    # Fry that are only just emerging are treated roughly, and `fry_length` holds for the later survey.
    values |= {name: 0 * values[name] for name in ("typical_emergence", "fry_length_by_site_year")}
    assert log_likelihood(model, values)["catch"] == pytest.approx(
        by_brute_force(model, values, frames)["catch"], abs=0.02
    )


@pytest.mark.parametrize("ageing_error", [0, 0.2])
def test_known_ages_are_conditional_on_length(frames, ageing_error):
    fish = frames["fish"]
    fish["age"] = (fish["length_mm"] // 50 - 1).clip(0).where(fish.index % 3 == 0)
    fish.loc[0, "age"] = 9
    model, values = build(frames, ageing_error=ageing_error)
    assert log_likelihood(model, values) == pytest.approx(by_brute_force(model, values, frames), abs=1e-3)


def test_a_fish_far_longer_than_any_cohort_is_of_the_oldest_age(frames):
    frames["fish"].loc[0, "length_mm"] = 600
    model, values = build(frames, max_length_mm=650)
    data = as_tensors(dict(model.problem.data))
    predictors = model.joint.predictors(as_tensors(values), data).numpy()[None]
    fish = model.joint.fish_by_age(model.joint.unpack(predictors), data).numpy()
    shares = checks.age_shares_of(model.design, model.joint, predictors, fish)
    np.testing.assert_allclose(shares.sum(axis=2), 1, atol=1e-9)
    assert checks.fish_ages(model.design, shares[0].transpose(0, 2, 1)).iloc[0][f"age_{AGES}"] == 1


def test_a_group_from_the_covariates_acts_as_the_site_that_it_names(frames):
    by_site, values = build(frames, {"survival": "(1 | site) + (0 + flow | site)"})
    frames["covariates"]["basin"] = frames["covariates"]["site"].map({"A": "north", "B": "east"})
    by_basin, _ = build(frames, {"survival": "(1 | basin) + (0 + flow | basin)"})
    renamed = {name.replace("site", "basin") if "survival" in name else name: value for name, value in values.items()}
    assert log_likelihood(by_basin, renamed) == pytest.approx(log_likelihood(by_site, values))


@pytest.mark.parametrize("law", ["power", "von_bertalanffy", "gompertz"])
def test_the_daily_scan_agrees_with_thermal_time(frames, law):
    frames["fish"]["date"] = frames["fish"]["date"].str[:4] + "-09-13"
    frames["surveys"]["date"] = frames["surveys"]["date"].str[:4] + "-09-13"
    model, values = build(frames, growth_law=law)
    data, tensors = as_tensors(dict(model.problem.data)), as_tensors(values)
    population = model.joint.population(tensors, data)
    rates = {
        "log_growth": population.log_growth.numpy(),
        "emergence_day": model.joint.emergence_day(tensors, data).numpy(),
    }
    curves = checks.growth_curves(model.design, model.joint, data, values | rates)
    on_the_day = curves.query("day == 256 and year == 2003").sort_values(["site", "cohort"], ascending=[True, False])
    # The curves show growth alone, without what is peculiar to one reach's fry.
    grown = population.log_length - model.joint.rate("fry_length", tensors, data) * (np.arange(AGES + 4) == 0)
    np.testing.assert_allclose(on_the_day["length_mm"], np.exp(grown[:, -1, :AGES]).ravel(), rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_recovered_abundance_has_the_mean_and_variance_of_n_given_the_catch(frames, family):
    frames["surveys"]["proportion_sampled"] = 1
    model, values = build(frames, counts=family)
    target, design, k = Target(model.problem), model.design, values.get("dispersion")
    one = counts.catch_expectations(target, model.joint.predictors(as_tensors(values), target.data).numpy()[None])
    many = counts.Expectations(*(np.repeat(part, 4000, axis=0) for part in one))
    totals = counts.realised_abundance(design, many, np.random.default_rng(0))[:, 0].sum(axis=-1)
    mean = variance = 0
    for present, p, catches in zip(
        one.fish[0, 0].sum(axis=0), one.caught[0, 0, 0], design.catch[0, :2].T, strict=False
    ):
        n = np.arange(catches.sum(), 500)
        prior = stats.poisson.pmf(n, present) if k is None else stats.nbinom.pmf(n, k, k / (k + present))
        chance = (
            prior
            * stats.binom.pmf(catches[0], n, p)
            * stats.binom.pmf(catches[1], n - catches[0], p / (1 + values["capture_decline"]))
        )
        given = stats.rv_discrete(values=(n, chance / chance.sum()))
        mean, variance = mean + given.mean(), variance + given.var()
    assert totals.min() >= design.catch[0].sum()
    assert totals.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 4000))
    assert totals.var() == pytest.approx(variance, rel=0.1)


def test_the_joint_distribution_simulates_from_its_prior(frames):
    model, _ = build(frames)
    joint = model.joint.distribution(as_tensors(dict(model.problem.data)))
    draws = joint.sample(3, seed=(0, 1))
    assert draws.catch.shape == (3, *model.design.catch.shape)
    assert not draws.catch[:, 2, 1:].numpy().any()
    assert tf.math.is_finite(joint.log_prob(draws)).numpy().tolist() == [True] * 3


@uncompiled()
def test_the_engine_s_density_is_the_joint_distribution_s(frames):
    model, values = build(frames, {"recruitment": "flow + (1 | site/year)"})
    target, layout = Target(model.problem), Target(model.problem).layout
    point, centring = layout.flatten(values), layout.centred()
    steps = point + 1e-6 * np.eye(layout.size + 1, layout.size, -1)
    named = target.values(steps, centring)
    flat = np.concatenate([draws.reshape(len(steps), -1) for draws in named.values()], axis=1)
    log_jacobian = np.linalg.slogdet((flat[1:] - flat[0]) / 1e-6)[1]
    at_point = as_tensors({name: np.asarray(draws[0]) for name, draws in named.items()})
    parts = model.joint.distribution(target.data).log_prob_parts(**at_point, catch=target.data["catch"])
    assert parts.catch.numpy() == pytest.approx(log_likelihood(model, at_point)["catch"], rel=1e-12)
    density, gradient = target.value_and_gradient(steps, centring)
    assert density[0] + target.log_constant(point, centring) == pytest.approx(np.sum(parts) + log_jacobian, abs=1e-3)
    np.testing.assert_allclose(gradient[0], (density[1:] - density[0]) / 1e-6, rtol=1e-3, atol=0.02)
