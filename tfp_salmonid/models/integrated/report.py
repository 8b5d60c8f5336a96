"""An integrated run in words: the cohort model's answers, and those that tags and the life cycle add."""

import pandas as pd

from tfp_salmonid.age_structure import report as cohorts
from tfp_salmonid.age_structure.findings.pooling import pooled_from
from tfp_salmonid.errors import counted, listing
from tfp_salmonid.report.lookup import draws, estimate, rows
from tfp_salmonid.report.text import Answer, Check, Estimate, ReportText, Table, in_words, number, texts
from tfp_salmonid.results.run import Results

_NAMED_SITES = 4
_CURVES = {"ricker": "a Ricker", "beverton_holt": "a Beverton-Holt"}
_RATES = {"survival": "survival", "immigration": "immigration", "growth": "growth", "recruitment": "recruits per egg"}


def report_text(run: Results) -> ReportText:
    shared, has_tags = cohorts.report_text(run), "tagged_ages" in run.tables
    answers = []
    for answer in shared.answers:
        answers += [_survival(run), _immigration(run)] if answer.topic == "Survival" and has_tags else [answer]
        if answer.topic == "Numbers":
            answers += [_population_growth(run), *_sensitivity(run), _biomass(run)]
        if answer.topic == "Capture":
            answers += _sources(run)
    assumptions = shared.assumptions
    assumptions += " Tagged fish must live, grow and be caught as untagged ones are." if has_tags else ""
    assumptions += " Tags are taken never to be lost." if has_tags and rows(run, "tag_loss").empty else ""
    if not run.info["options"]["smolt_age"]:
        assumptions += f" {_fecundity(run)}"
    return shared._replace(
        title="Numbers, growth, survival and population growth from all of a programme's data",
        answers=answers,
        tables=[*shared.tables, _by_site(run), *_checks_table(run)],
        checks=[*shared.checks, *_agreement(run)],
        assumptions=assumptions,
        method=f"{shared.method} {_method(run, has_tags)}",
    )


def _fecundity(run: Results) -> str:
    options, doubted = run.info["options"], rows(run, "maturity_length")
    length = Estimate.in_row(doubted.iloc[0]).text("mm") if len(doubted) else f"{options['maturity_length_mm']:g} mm"
    return (
        f"No data here show maturity or eggs. It is assumed that half of the fish are mature at "
        f"{length}, that {options['female_share']:.0%} are female, and that a female lays "
        f"{options['eggs_at_200_mm']:g} eggs at 200 mm, in proportion to length to the power "
        f"{options['fecundity_exponent']:g}. Spawners, eggs, the sensitivities, growth without immigrants and any "
        "forecast rest on that. Numbers, lengths and survival do not, unless recruitment follows the spawners."
    )


def _at_sites(found: pd.DataFrame) -> str:
    if len(found) > _NAMED_SITES:
        found = found.sort_values("mean").iloc[[0, -1]]
        return "from " + " to ".join(texts(found) + " at " + found["site"])
    return in_words((texts(found) + " at " + found["site"]).tolist())


def _population_growth(run: Results) -> Answer:
    growth = rows(run, "population_growth")
    text = f"In the long run, numbers multiply each year by {_at_sites(growth)}."
    for words, sites in ("fall", growth["site"][growth["upper"] < 1]), ("rise", growth["site"][growth["lower"] > 1]):
        text += f" That is a clear {words} at {listing(sites)}." if len(sites) else ""
    if ((growth["lower"] <= 1) & (growth["upper"] >= 1)).all():
        text += " A steady population, at 1, is within what the data allow."
    text += " The interval is wide because the study's years are only a sample of good and bad ones."
    if run.info["options"]["smolt_age"]:
        text += " The spawners are at sea, so this is only the trend of the young."
    if len(closed := rows(run, "growth_without_immigrants")):
        text += f" Without immigrants, other than fry, and with assumed fecundity, it would be {_at_sites(closed)}."
        text += " Fish that leave still count as lost, so a value under 1 does not make the reach a sink."
    return Answer("Population growth", text)


def _sensitivity(run: Results) -> list[Answer]:
    if "sensitivities" not in run.tables:
        return []
    table = run.tables["sensitivities"]
    sites, rates = table["site"].nunique(), table[table["kind"] == "rate"]
    totals = (rates.groupby("name")["elasticity"].sum() / sites).sort_values(ascending=False)
    parts = [f"{total:.2f}% for {_RATES[str(name)]}" for name, total in totals.items()]
    text = f"If one rate were 1% higher at every age, population growth would be higher by {in_words(parts)}."
    covariates = table[table["kind"] == "covariate"].groupby("name")["elasticity"].mean()
    if len(covariates):
        parts = [f"{name} by {100 * change:+.1f}%" for name, change in covariates.items()]
        text += f" It changes with one sd more of {in_words(parts)}."
    text += " These rest on assumed maturity and fecundity, and leave out any response to crowding."
    return [Answer("What moves it", f"{text} tables/sensitivities.csv has each site and age, with intervals.")]


def _biomass(run: Results) -> Answer:
    def mean(quantity: str) -> str:
        found = rows(run, quantity).merge(rows(run, "total_abundance")[["site", "year"]])
        if found.empty:
            return ""
        return Estimate.of(draws(run, quantity, found[["site", "year"]]).mean(axis=1)).text(found["unit"].iloc[0])

    text = f"Biomass at the year's last survey averaged {mean('biomass')}."
    return Answer("Biomass", text + (f" Production averaged {mean('production')}." if mean("production") else ""))


def _by_age(run: Results, quantity: str) -> list[str]:
    found, oldest = rows(run, quantity), run.info["options"]["ages"]
    found = found[(found["age"] < pooled_from(run)) | (pooled_from(run) >= oldest)]
    found = found[found["age"].isin(run.tables["tagged_ages"].query("tagged")["age"])]
    ages = (f"from age {age}{' and older' if age == oldest else ''}" for age in found["age"].tolist())
    return [f"{text} {age}" for text, age in zip(texts(found, "%", 100), ages, strict=True)]


def _survival(run: Results) -> Answer:
    adults, parts = estimate(run, "adult_survival"), _by_age(run, "typical_survival")
    text = f"Each year, {adults.percent()} of the fish of 2 and older lived and stayed."
    text += f" In a typical year it is {in_words(parts)}." if parts else ""
    text += " Fish that leave count as deaths."
    untagged = rows(run, "typical_survival").merge(run.tables["tagged_ages"].query("~tagged")[["age"]])
    for age, share in zip(untagged["age"], texts(untagged, "%", 100), strict=True):
        text += f" Few fish of age {age} are tagged, so their survival of {share} is apparent: it includes immigrants."
    if len(loss := rows(run, "tag_loss")):
        text += f" This allows for {Estimate.in_row(loss.iloc[0]).percent()} of tags being lost each year."
    return Answer("Survival", text)


def _immigration(run: Results) -> Answer:
    share = estimate(run, "adult_immigration").percent()
    text = f"Of the fish of 3 and older, {share} had arrived within the last year."
    if len(apparent := rows(run, "adult_apparent_survival")):
        text += f" With them, the adults' apparent survival is {Estimate.in_row(apparent.iloc[0]).percent()}."
    if run.tables["tagged_ages"]["tagged"].iloc[0]:
        text += " At age 0 the figure is too high, since fry that were too small to be seen count as arrivals later."
    if rows(run, "tag_loss").empty:
        text += " A fish that sheds its tag counts as a death and an arrival."
    return Answer("Immigration", text)


def _sources(run: Results) -> list[Answer]:
    shares = run.tables.get("source_shares")
    if shares is None:
        return []
    needed = shares[shares["share"] > 0.5]
    parts = [
        f"Without the {source}, most of what is known of {in_words(own['answer'].tolist())} would be lost."
        for source, own in needed.groupby("source", sort=False)
    ]
    return [Answer("Sources", " ".join(parts))] if parts else []


def _agreement(run: Results) -> list[Check]:
    """A conflict is among the run's warnings, with its advice."""
    table = run.tables.get("source_checks")
    if table is None or table.empty or table["conflict"].astype(bool).any() or " conflict" in str(run.info["warnings"]):
        return []
    sources = in_words(table["source"].unique().tolist())
    return [Check("Agreement of the sources", True, f"The {sources} are as the whole fit expects.", "")]


def _checks_table(run: Results) -> list[Table]:
    table = run.tables.get("source_checks")
    if table is None or table.empty:
        return []
    cells = table[["source", "check"]].assign(
        seen=table["observed"].map(lambda value: number(value, 0 if value % 1 == 0 else 1)),
        expected=texts(table.rename(columns={"expected": "mean"})),
        conflict=table["conflict"].map({True: "yes", False: ""}),
    )
    return [Table("Each source against the whole fit", cells, "The ranges hold 95% of data drawn from the fit.")]


def _by_site(run: Results) -> Table:
    names = {
        "population_growth": "long run",
        "realised_growth": "over the study's own years",
        "growth_without_immigrants": "without immigrants",
    }
    cells = {label: texts(found).tolist() for name, label in names.items() if len(found := rows(run, name))}
    sites = rows(run, "population_growth")["site"].tolist()
    return Table("Yearly population growth", pd.DataFrame({"site": sites} | cells))


def _method(run: Results, has_tags: bool) -> str:
    options, seen, constants = run.info["options"], run.data["observed_data"], run.data["constant_data"]
    parts = []
    if (seasons := int(constants["season"].max())) > 1:
        parts.append(f"Each year's growth and mortality were divided among {seasons} seasons by random effects.")
    if "recapture_run" in seen:
        parts.append("In surveys by mark and recapture, recaptures were a binomial share of the marks in each class.")
    if has_tags:
        parts.append(
            f"The histories of {int(constants['tagged'].sum()):,} tagged fish, with "
            f"{counted(int(seen['recaptured'].sum()), 'recapture')}, had a Cormack-Jolly-Seber likelihood given the "
            "first capture, with age summed out, and shared their survival, capture and mean lengths with the cohorts. "
            "A fish's standard score in its cohort followed an autoregression with Student's t errors. Apparent "
            "survival was survival over one less the share of immigrants. Tagged fish were also in the catch, and the "
            "two likelihoods were multiplied as if independent."
        )
    if curve := _CURVES.get(options["stock_recruitment"]):
        parts.append(f"Recruitment followed {curve} curve of the eggs of the year before.")
    parts.append(
        "Population growth was the mean yearly change in log total reproductive value, with the error of that mean "
        "over years."
    )
    return " ".join(parts)
