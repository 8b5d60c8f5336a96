"""A finished run, into its folder."""

import os
from pathlib import Path

from tfp_salmonid.app.job import Job, result_entries
from tfp_salmonid.app.run import Run
from tfp_salmonid.errors import NO_ROOM
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints
from tfp_salmonid.inference.runtime.monitor import Monitor
from tfp_salmonid.results.folder import RUN, WORKBOOK, replacing, written
from tfp_salmonid.results.run import save


def save_run(run: Run, job: Job, folder: Path, monitor: Monitor, checkpoints: Checkpoints) -> None:
    run.info["workbook"] = WORKBOOK in written(folder, RUN) or not os.path.lexists(folder / WORKBOOK)
    if not run.info["workbook"]:
        run.info["notes"] = [*run.info["notes"], f"{WORKBOOK} was not written, since a file of yours has that name."]
    remedy = "run again with --resume, which keeps the fit"
    with monitor.stage("Saving"), replacing(folder, result_entries(run.info), RUN, remedy) as draft:
        save(run, draft)
        if job.attach:
            job.attach(draft / "simulated")
        failure = _report(run, draft)
        for path in sorted(draft.glob("report_figures/*.png")):
            monitor.picture(f"report/{path.stem}", path.read_bytes())
    if failure:
        raise RuntimeError(f"{folder}: the fit was saved, but its report could not be drawn ({failure}).") from failure
    checkpoints.discard_summaries()


def _report(run: Run, draft: Path) -> Exception | None:
    """A fault in a figure must not cost the fit. A full disk is mended by making room, so it stops the saving."""
    try:
        run.report(draft)
    except Exception as error:
        for code in NO_ROOM:
            if os.strerror(code) in str(error):
                raise OSError(code, os.strerror(code)) from None
        return error
    return None
