"""What `init` says of the constants that no survey shows."""

from collections.abc import Iterator, Mapping

from tfp_salmonid.age_structure import draft
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting.lines import comment


class Advice(draft.Advice):
    def doubtful_options(self, fish: Table, chosen: Mapping[str, object]) -> Iterator[str]:
        yield from super().doubtful_options(fish, chosen)
        yield from comment(
            "Check options.maturity_length_mm and the eggs: they are assumed, and forecasts rest on them."
        )
        if fish.has("tag"):
            yield from comment(
                "Check options.min_tag_length_mm, if fish too small for a tag have a name in that column."
            )
