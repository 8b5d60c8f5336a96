"""A finished run, into its folder."""

from pathlib import Path

from tfp_salmonid.app.job import Job, result_entries
from tfp_salmonid.app.run import Run
from tfp_salmonid.inference.checkpoints import Checkpoints
from tfp_salmonid.inference.monitor import Monitor
from tfp_salmonid.results.folder import WORKBOOK, replacing
from tfp_salmonid.results.run import save


def save_run(run: Run, job: Job, folder: Path, monitor: Monitor, checkpoints: Checkpoints) -> None:
    with monitor.stage("Saving"):
        checkpoints.release()
        _save(run, job, folder)
        checkpoints.release()
        run.report(folder)
        for path in sorted(folder.glob("report_figures/*.png")):
            monitor.picture(f"report/{path.stem}", path.read_bytes())
    checkpoints.discard_summaries()


def _save(run: Run, job: Job, folder: Path) -> None:
    entries = result_entries(folder, run.info)
    run.info["workbook"] = WORKBOOK in entries
    if WORKBOOK not in entries:
        run.info["notes"] = [*run.info["notes"], f"{WORKBOOK} was not written, since a file of yours has that name."]
    with replacing(folder, entries, "run.json", "run again with --resume, which keeps the fit") as draft:
        save(run, draft)
        if job.attach:
            job.attach(draft / "simulated")
