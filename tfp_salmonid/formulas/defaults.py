"""A config's rate: its default formula with the terms that its covariates need, or the user's with a warning."""

from collections.abc import Iterable, Sequence

import numpy as np

from tfp_salmonid.config import Config
from tfp_salmonid.errors import listing
from tfp_salmonid.formulas.dependence import Need
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.parse import extends_default
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate, formula_terms
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.formulas.terms.levels import Levels, Shared
from tfp_salmonid.formulas.terms.random import Random
from tfp_salmonid.formulas.terms.space import patterns

# Each shared variable costs a gradient whenever the curvature is taken, so a smooth for every site can be too dear.
MOST_SHARED = 300
# Fewer years or sites than this cannot tell whether a random effect is there.
_FEW_LEVELS = 4
_SITES_FOR_SPACE, _YEARS_TO_PERSIST = 5, 8
# The prior sd of the power of width to which density is proportional.
_WIDTH_SD = 0.3


def configured_rate(
    spec: Submodel,
    config: Config,
    grid: Grid,
    priors: Priors,
    notes: list[str],
    extra: Sequence[str] = (),
    persists: bool = False,
) -> Rate:
    """`extra` are fixed terms that the model adds to its default formula for these data.

    If the rate `persists`, its sites share runs of good and bad years, whether or not a covariate needs them to.
    """
    name, written = spec.name, config.formulas.get(spec.name)
    is_default = written is None or extends_default(written)
    formula = f"{spec.formula} {(written or '.').strip().removeprefix('~').strip()[1:]}" if is_default else written
    candidates = config.screen.get(name, [])

    def rate(added: Sequence[str], optional: Sequence[str] = (), quiet: bool = False) -> Rate:
        chosen, said = (Priors({}), []) if quiet else (priors, notes)
        return Rate(spec, formula or "", [*candidates, *optional], grid, chosen, said, added, config.impute)

    if config.added_terms is not None:
        plain = rate(added := config.added_terms.get(name, []), quiet=True)
        return rate(added, _worth_trying(plain, []))
    fixed = [*extra] if is_default else []
    plain = rate(fixed, quiet=True)
    lacking = _lacking(plain)
    added = [term.label for term in lacking if is_default and _is_affordable(plain, term)]
    if persists and is_default and not config.screen and _lacks_years(plain, lacking):
        fixed.append("ar1(year)")
    built = rate([*fixed, *added], () if is_default else _worth_trying(plain, notes))
    if added:
        notes.append(
            f"The {name} formula also has {' + '.join(added)}, so that variation which nobody measured is not taken "
            f"for an effect of {_exposed(plain, lacking)}."
        )
    if left := {term: need for term, need in lacking.items() if need.pressing and not built.has(term)}:
        terms = " + ".join(term.label for term in left)
        remedy = (
            f'With this many sites it would slow the fit, so it was left out. To have it, write {name} = ". + {terms}".'
            if is_default
            else f'Add that, or start from the default formula by writing it with a dot, as in {name} = ". + flow".'
        )
        built.cautions.append(
            f"The {name} formula lacks {terms}. Variation that nobody measured can then pass for an effect of "
            f"{_exposed(plain, left)}, with an interval that is too narrow. {remedy}"
        )
    return built


def river_terms(spec: Submodel, config: Config, grid: Grid, priors: Priors, notes: list[str]) -> list[str]:
    """For the rate that says where fish are many: space, and what describes the reaches unless the user has chosen."""
    written, river = config.formulas.get(spec.name, "."), grid.river
    if river is None or config.added_terms is not None or not extends_default(written):
        return []
    found = ["space(site)"] if (known := patterns(grid)) and len(known.knots) >= _SITES_FOR_SPACE else []
    own = {
        name
        for terms in formula_terms(spec.name, written, config.screen.get(spec.name, []))
        for term in terms
        for name in term.sources
    }
    if river.habitat and river.habitat.terms and not own & set(river.habitat.of_reaches):
        found += river.habitat.terms.values()
        if "width_m" in river.habitat.terms:
            # Until the sites show otherwise, a metre of stream holds as many fish whatever its width.
            sd = np.log(grid.frame.loc[grid.observed, "width_m"]).std(ddof=0)
            priors.overrides[f"{spec.name}:log(width_m)"] = f"normal({-sd:.2g}, {_WIDTH_SD * sd:.2g})"
        notes.append(
            f"The {spec.name} formula also has {' + '.join(river.habitat.terms.values())}, so that the totals allow "
            "for how the fished sites differ from the other reaches. Name any covariate of the reaches to choose for "
            "yourself."
        )
    return found


def _lacks_years(rate: Rate, added: Iterable[Random]) -> bool:
    """Whether there are enough sites and years to show what years have in common, and no term does."""
    cells, terms = rate.grid.frame[rate.grid.observed], (*rate.terms, *rate.random, *added)
    has_years = any("year" in term.variables and "site" not in term.group for term in terms)
    is_long = cells["year"].nunique() >= _YEARS_TO_PERSIST and cells["site"].nunique() > 1
    return is_long and not has_years and len(cells[["site", "year"]].drop_duplicates()) >= 1.5 * cells["year"].nunique()


def _lacking(rate: Rate) -> dict[Random, Need]:
    needs = [need for variation in rate.variations.values() for need in variation.needs]
    found: dict[Random, Need] = {}
    for need in sorted(
        needs,
        key=lambda need: (
            need.kind is not Levels,
            len(need.group),
            need.group,
            need.kind.word,
            need.by_stratum,
            not need.pressing,
        ),
    ):
        term = _as_term(rate, need)
        # At the level of single surveys, an effect for each stratum does nearly as well as two effects.
        is_repeated = need.kind is Levels and len(need.group) > 1 and need._replace(by_stratum=True) in needs
        if not (
            rate.has(term) or (is_repeated and not need.by_stratum) or any(t.stands_for(term, rate) for t in found)
        ):
            found[term] = need
    return found


def _as_term(rate: Rate, need: Need) -> Random:
    by = (str(rate.grid.stratum),) if need.by_stratum and rate.grid.shape[-1] > 1 else ()
    if need.kind is not Levels:
        return need.kind((), (*need.group[:-1], *by, "year"))
    if rate.spec.stratified:
        # One effect of a covariate serves all strata, so noise that they share is what can pass for it.
        return (Levels if by or rate.grid.shape[-1] == 1 else Shared)((), need.group)
    return Levels((), (*need.group, *by))


def _is_affordable(rate: Rate, term: Random) -> bool:
    if not {"site", "year"} <= set(term.group) or (rate.grid.has_blocks and "site" in rate.grid.dims):
        return True
    return term.size(rate) <= MOST_SHARED


def _exposed(rate: Rate, terms: dict[Random, Need]) -> str:
    kinds = {need[:2] for need in terms.values()}
    columns = [column for column, found in rate.variations.items() if kinds & {need[:2] for need in found.needs}]
    return listing(dict.fromkeys(term.covariate.label for term, _ in columns), 4)


def _worth_trying(rate: Rate, notes: list[str]) -> list[str]:
    """Where a written formula has no effect of the year for a yearly candidate, screening tries one; likewise sites."""
    found = []
    for key in ("year", "site"):
        term, exposed = Levels((), (key,)), rate.varies_only_by(key)
        if exposed and rate.grid.frame.loc[rate.grid.observed, key].nunique() >= _FEW_LEVELS and not rate.has(term):
            found.append(term.label)
            notes.append(
                f"{rate.full_name(exposed[0].label)} varies only by {key}, so screening also tries "
                f"{rate.full_name(term.label)}: noise shared within a {key} could pass for its effect."
            )
    return found
