"""The manual from clean installs of the last commit: python benchmarks/install.py [PYTHON ...] [--pictures]

With each interpreter, pip installs a built wheel in a new environment, and then the git URL in its place. Each install
follows the worked examples as they are written, and its reports must hold the sentences and pictures that the manual
shows. Then tensorflow-cpu takes TensorFlow's place for a demo. --pictures only runs the examples, here, and renews the
manual's pictures.
"""

import html
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, SALMONID, measure, verdict
from PIL import Image

URL = f"git+{ROOT.as_uri()}"
PAGES = ("tutorial", "status", "rivers", "screening", "growth")
NUMBER = r"[-+]?\d[\d,]*(?:\.\d+)?"
OWN_LINES = re.compile(
    r"Compiling|Expect|ADVI|Scree|Placebos|HMC|Tables|Saving|Recommended|  \w|Diagnostics passed|Note:|Warning:|Report:"
)


def pip(home: Path, *arguments: str | Path) -> None:
    subprocess.run([home / "bin" / "python", "-m", "pip", "--quiet", *arguments], check=True)


def numbers(text: str) -> np.ndarray:
    return np.array([float(number.replace(",", "")) for number in re.findall(NUMBER, text)])


def is_said(quote: str, report: str) -> bool:
    """The manual rounds its numbers, and draws differ between machines."""
    pattern = NUMBER.join(map(re.escape, re.split(NUMBER, quote)))
    return any(np.allclose(numbers(said), numbers(quote), rtol=0.1, atol=1) for said in re.findall(pattern, report))


def follow(salmonid: tuple[str | Path, ...], page: str, folder: Path, renew: bool = False) -> bool:
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    folder.mkdir(parents=True)
    here, done = folder, []
    for program, *arguments in map(shlex.split, "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()):
        if program == "cd":
            here /= arguments[0]
        else:
            done.append(measure(*salmonid, *arguments, cwd=here))
    if failed := [step.output for step in done if step.status]:
        return verdict(page, failed[0], False, "exit status 0")
    (report,) = folder.rglob("report.html")
    words = " ".join(html.unescape(re.sub(r"<[^>]*>", "", report.read_text(encoding="utf-8"))).split())
    lacking = [quote for quote in re.findall(r"^> (.*)", text, re.MULTILINE) if not is_said(quote, words)]
    for name in re.findall(r"\(pictures/(.*?)\)", text):
        drawn = min(report.parent.glob(f"report_figures/??_{name}"), default=None)
        if drawn is None:
            lacking.append(name)
        elif renew:
            Image.open(drawn).convert("RGB").quantize(256).save(ROOT / "docs" / "pictures" / name, optimize=True)
    seconds = sum(step.seconds for step in done)
    return verdict(page, f"{seconds:.0f} s, lacking {lacking}", not lacking, "the report that the manual shows")


def examples_pass(home: Path, kind: str) -> bool:
    print(measure(home / "bin" / "python", "--version").output.strip(), kind, flush=True)
    met = [follow((home / "bin" / "salmonid",), page, home / kind / page) for page in PAGES]
    return all(met)


def demo_is_quiet(home: Path) -> bool:
    demo = measure(home / "bin" / "salmonid", "demo", "removal", "--out", "demo", cwd=home)
    noise = [line for line in demo.output.splitlines() if line.strip() and not OWN_LINES.match(line)]
    return verdict("tensorflow-cpu", f"{demo}, noise: {noise}", demo.status == 0 and not noise, "a quiet pass")


def main(arguments: list[str], work: Path) -> bool:
    if arguments == ["--pictures"]:
        met = [follow(SALMONID, page, work / page, renew=True) for page in PAGES]
        return all(met)
    met = []
    for number, python in enumerate(arguments or [sys.executable]):
        home = work / str(number)
        subprocess.run([python, "-m", "venv", home], check=True)
        pip(home, "wheel", "--no-deps", "--wheel-dir", home, URL)
        pip(home, "install", next(home.glob("*.whl")))
        met.append(examples_pass(home, "wheel"))
        pip(home, "uninstall", "--yes", "tfp-salmonid")
        pip(home, "install", URL)
        met.append(examples_pass(home, "git"))
    pip(home, "uninstall", "--yes", "tensorflow")
    pip(home, "install", "tensorflow-cpu")
    return all([*met, demo_is_quiet(home)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(sys.argv[1:], Path(folder)))
