"""A finished run as a notebook meets it: tables, figures, the report and ArviZ."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tfp_salmonid.app import registry
from tfp_salmonid.core.model import Model
from tfp_salmonid.errors import InputError, suggest
from tfp_salmonid.results import arviz_bridge
from tfp_salmonid.results.run import Results, read

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Run(Results):
    """The results of `Study.fit`, `Study.screen` or `Study.run`, or of `load`.

    Attributes:
        info: what run.json holds, including `status`, `failures`, `warnings` and `notes`.
        passed: whether the fit passed its diagnostics. A failed fit does not raise, so check this.
        estimates: a row for each quantity, with its mean, sd and 95% interval.
        screen: a row for each candidate set; None if nothing was screened.
        tables: the model's fitted values and predictive checks, by name.
        data: the draws, replicated and observed data, log likelihood and sample statistics, in ArviZ's groups.

    Example:
        >>> run
        <Run: removal by hmc, status ok>
    """

    _model: type[Model] | None = None

    def __repr__(self) -> str:
        return f"<Run: {self.info['model']} by {self.info['method']}, status {self.info['status']}>"

    def table(self, quantity: str, **keys: object) -> pd.DataFrame:
        """One quantity's estimates, without the columns that it has no use for.

        Args:
            quantity: a name in the column `quantity` of `estimates`.
            keys: a value, or a list of values, to keep in any column.

        Example:
            >>> run.table("abundance", site="S1")[["site", "year"]].to_numpy().tolist()
            [['S1', 2001], ['S1', 2002], ['S1', 2003]]
        """
        from tfp_salmonid.report.lookup import label, rows

        if (found := rows(self, quantity)).empty:
            raise InputError(
                f"There is no quantity '{quantity}'. {suggest(quantity, self.estimates['quantity'].unique())}"
            )
        found = found.drop(columns="quantity").replace({"remark": {"": None}, "unit": {"": None}})
        found = found.dropna(axis="columns", how="all")
        for key, wanted in keys.items():
            if key not in found:
                raise InputError(f"{quantity} has no column '{key}'. {suggest(key, found.columns)}")
            spell = str if key == "site" else label
            values = found[key].astype(object).map(spell)
            chosen = [spell(each) for each in (wanted if pd.api.types.is_list_like(wanted) else [wanted])]  # type: ignore[attr-defined]
            if absent := [each for each in chosen if each not in set(values)]:
                raise InputError(f"{quantity} has no {key} '{absent[0]}'. {suggest(absent[0], values.unique())}")
            found = found[values.isin(chosen)]
        return found.reset_index(drop=True)

    def draws(self, quantity: str) -> pd.DataFrame:
        """One quantity's draws, with a row for each chain and draw, and a column for each site, year and so on.

        Args:
            quantity: a name in `data["posterior"]`, which also has the random effects.

        Example:
            >>> run.draws("typical_density").index.names
            FrozenList(['chain', 'draw'])
        """
        posterior = self.data["posterior"].to_dataset()
        if quantity not in posterior.data_vars:
            raise InputError(f"There is no quantity '{quantity}'. {suggest(quantity, map(str, posterior.data_vars))}")
        array = posterior[quantity]
        rows = pd.MultiIndex.from_product([array.indexes[dim] for dim in array.dims[:2]])
        axes = [array.indexes[dim] for dim in array.dims[2:]] or [pd.Index([quantity])]
        columns = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
        return pd.DataFrame(array.to_numpy().reshape(len(rows), -1), rows, columns)

    def answers(self) -> pd.DataFrame:
        """The report's main findings in words, with a row for each `topic`.

        Example:
            >>> list(run.answers().columns)
            ['topic', 'text', 'diagnostics']
        """
        from tfp_salmonid.report import status, totals
        from tfp_salmonid.report.page import report_text

        found = pd.DataFrame(
            report_text(self, self._described_by()).answers + status.answers(self) + totals.answers(self),
            columns=["topic", "text"],
        )
        return found.assign(diagnostics=self.estimates["diagnostics"].iloc[0])

    def plot(self, quantity: str, **keys: object) -> "Figure":
        """A Matplotlib figure of one quantity's estimates, with their 95% intervals.

        A cross marks a row with a remark, such as an age that the data do not resolve.

        Args:
            quantity: a name in the column `quantity` of `estimates`.
            keys: the rows to draw, as in `table`.

        Example:
            >>> run.plot("density", site=["S1", "S2"]).get_supxlabel()
            'density (fish/m2)'
        """
        import matplotlib

        from tfp_salmonid.report import plots
        from tfp_salmonid.report.estimates_plot import estimates_figure

        with matplotlib.rc_context(plots.STYLE):  # type: ignore[arg-type]
            return plots.stamped(estimates_figure(self.table(quantity, **keys), quantity), not self.passed)

    def figures(self) -> "dict[str, Figure]":
        """The report's figures, as new Matplotlib figures by their titles.

        Example:
            >>> "Estimates by survey" in run.figures()
            True
        """
        import matplotlib

        from tfp_salmonid.report import page, plots

        with matplotlib.rc_context(plots.STYLE):  # type: ignore[arg-type]
            drawn = [plot for section in page.sections(self, self._described_by()).values() for plot in section]
            return {plot.title: plots.stamped(plot.figure, not self.passed) for plot in drawn}

    def to_arviz(self) -> Any:
        """`data` as the installed ArviZ wants it: InferenceData before version 1, and a DataTree from then on.

        Example:
            >>> run.to_arviz()["posterior_predictive"]["catch"].dims
            ('chain', 'draw', 'survey', 'pass', 'group')
        """
        return arviz_bridge.to_arviz(self.data)

    def loo(self) -> dict[str, float]:
        """What `arviz.loo` gives for an HMC fit: `elpd`, `se`, `p_loo`, and how many units have a `high_pareto_k`.

        It is conditional on the random effects. To compare covariates, use `screen`.

        Example:
            >>> list(run.loo())
            ['elpd', 'se', 'p_loo', 'high_pareto_k']
        """
        if self.info["method"] != "hmc":
            raise InputError("PSIS-LOO needs HMC's draws. Fit with method='hmc'.")
        return arviz_bridge.psis_loo(self.data)

    def report(self, folder: str | os.PathLike[str] | None = None) -> str:
        """The report, as one self-contained HTML page.

        Args:
            folder: where to save the page and its figures too.

        Example:
            >>> run.report()[:15]
            '<!DOCTYPE html>'
        """
        from tfp_salmonid.report.page import render

        return render(self, self._described_by(), None if folder is None else Path(folder))

    def _described_by(self) -> type[Model] | None:
        """A report needs no equations, so a changed model's is that of the model that it was made from."""
        name = self.info.get("based_on") or self.info["model"]
        return self._model or (registry.find(name) if name in registry.MODELS else None)

    def _needed_model(self) -> type[Model]:
        if (model := self._model or registry.find(self.info["model"])) is None:
            raise InputError(
                f"This needs the code of the model '{self.info['model']}'. Install its package, or in Python open the "
                "run by load(folder, model=YourClass)."
            )
        return model


def load(folder: str | os.PathLike[str], *, model: type[Model] | None = None) -> Run:
    """Open a saved run. It needs neither the files that it was fitted to nor its model's code.

    Args:
        folder: the `out` of a finished fit.
        model: the class of a model of your own. Only `predict` needs it.

    Example:
        >>> load(folder).passed
        True
    """
    found = read(folder)
    if model is not None and registry.checked(model).name != found.info["model"]:
        raise InputError(f"{folder}: this is a run of '{found.info['model']}', and not of '{model.name}'.")
    return Run(**vars(found), _model=model)
