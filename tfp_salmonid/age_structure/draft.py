"""What `init` chooses for a model of cohorts: a species, and limits for air temperatures."""

from collections.abc import Iterator, Mapping

from tfp_salmonid.age_structure.species import PRESETS, recognised
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting import advice
from tfp_salmonid.drafting.lines import comment
from tfp_salmonid.drafting.sheets import Sheet, is_air
from tfp_salmonid.errors import listing

# Air swings more widely than water, so a species' own limits would stop growth in summer.
_AIR_LIMITS = {"temperature_min": 0, "temperature_opt": 17, "temperature_max": 30, "estimate_temperatures": True}


class Advice(advice.Advice):
    skips_failed_surveys = True

    def chosen_options(self, used: Mapping[str, Sheet]) -> dict[str, object]:
        name = next(filter(None, map(recognised, self.kept_species(used["fish"].table()))), None)
        chosen: dict[str, object] = {"species": name} if name else {}
        return chosen | (_AIR_LIMITS if "environment" in used and is_air(used["environment"]) else {})

    def doubtful_options(self, fish: Table, chosen: Mapping[str, object]) -> Iterator[str]:
        if species := chosen.get("species"):
            yield from comment(f"Check options.species: {species} was taken from the fish, and sets other defaults.")
        else:
            yield from comment("Check options.species: without it, emergence and temperatures have wide priors.")
            yield from comment(f"The presets are {listing(PRESETS, 20)}.")
        if "temperature_opt" in chosen:
            yield from comment("Check the three temperatures: they are rough guesses for air, and will be estimated.")
        if fish.has("cohort") and not fish.has("age"):
            yield from comment('Check options.known_ages: "cohort" takes ages from that column, and steadies the fit.')
