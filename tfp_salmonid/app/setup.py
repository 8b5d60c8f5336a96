"""A config with its data read and its defaults settled. Nothing here needs TensorFlow."""

from collections.abc import Mapping
from typing import Any

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core.design import Design, Revision, with_options
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class
from tfp_salmonid.data.checks.plausibility import doubts
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.errors import Caution, InputError, suggest
from tfp_salmonid.formulas.estimability import unestimable
from tfp_salmonid.rivers.water import Water
from tfp_salmonid.screening.candidates import Candidates
from tfp_salmonid.status.plan import Plan


class Setup:
    """A config with its data read, its design built and its candidates checked."""

    # The settings that the data called for, if any.
    revisions: tuple[Revision, ...] = ()

    def __init__(self, model: type[Model], config: Config, sources: Sources, has_status: bool = True) -> None:
        self.model, self.config, self.sources = model, _without_switches_to_try(model, config), sources
        # The user's own, without any revision.
        self.given = config
        self.design = design_class(model).read(model, self.config, sources.fresh())
        self._has_status, self.water = has_status, None
        self.status = Plan.of(self.design, config.status, sources.fresh()) if has_status else None
        if self.status and "reaches" in sources.tables:
            self.water = Water(self.status, self.design, config.status, sources.fresh())
        self.candidates = Candidates(self.design.rates, config.search)
        of_rates = [text for rate in self.design.rates.values() for text in rate.cautions]
        self.cautions = (
            list(dict.fromkeys(str(note) for note in self.design.notes if isinstance(note, Caution))) + of_rates
        )
        self.notes = (
            list(dict.fromkeys(map(str, self.design.notes)))
            + of_rates
            + doubts(sources, self.design.notes)
            + unestimable(self.design.rates)
            + self.candidates.notes
        )
        for key, value in self.candidates.options.values():
            if key not in model.structural:
                advice = suggest(key, model.structural) or "Remove it."
                raise ConfigError(f"search.options: screening cannot vary '{key}'. {advice}")
            if getattr(self.design_with({key: value}).options, key) == getattr(self.design.options, key):
                raise ConfigError(
                    f"search.options.{key}: {value!r} is already the setting. List only the alternatives."
                )

    @classmethod
    def settled(cls, model: type[Model], config: Config, sources: Sources, has_status: bool = True) -> "Setup":
        """With every revision that the data call for before a fit."""
        setup = cls(model, config, sources, has_status)
        while (found := setup.design.revision(setup.config)) and (revised := setup.revised(found)):
            setup = revised
        return setup

    def revised(self, revision: Revision) -> "Setup | None":
        """None if the config's formulas or priors need what the revision would remove."""
        config = with_options(self.config, **revision.options)
        config = config.model_copy(update={"priors": config.priors | dict(revision.priors)})
        try:
            other = Setup(self.model, config, self.sources, self._has_status)
        except InputError:
            return None
        other.given, other.revisions = self.given, (*self.revisions, revision)
        for each in other.revisions:
            other.notes.insert(0, each.reason)
            other.cautions[:0] = [each.reason] if each.is_warning else []
        return other

    def written_out(self, design: Design) -> dict[str, Any]:
        """The config with every default of `design` in it, so that it means the same to any later release."""
        config = self.config.model_dump(mode="json", exclude={"simulate"})
        return (
            config
            | {
                "data": self.config.data.model_dump(mode="json", exclude_unset=True),
                "options": design.options.model_dump(mode="json"),
                "formulas": {name: rate.written for name, rate in design.rates.items()},
                "priors": {name: str(prior) for name, prior in design.priors.used.items()},
            }
            | self.config.model_dump(mode="json", include={"simulate"}, exclude_unset=True)
        )

    def design_with(self, options: Mapping[str, object]) -> Design:
        if not options:
            return self.design
        return type(self.design).read(self.model, with_options(self.config, **options), self.sources.fresh())


def _without_switches_to_try(model: type[Model], config: Config) -> Config:
    """Screening tries a switch against its opposite, whichever of the two is the default."""
    tried = config.search.options.items()
    others = {
        key: not on[0] for key, on in tried if key in model.structural and len(on) == 1 and isinstance(on[0], bool)
    }
    return config.model_copy(update={"options": others | config.options})
