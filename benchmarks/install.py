"""The demo from clean installs of the last commit: python benchmarks/install.py PYTHON [PYTHON ...]

With each interpreter, pip installs a built wheel into a new environment, and then the git URL over it.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT, measure, verdict

URL = f"git+{ROOT.as_uri()}"
OWN_LINES = re.compile(r"ADVI|Screening|HMC|Saving|Recommended|Diagnostics passed|Warning: \d+ of|Report:")


def main(pythons: list[str], work: Path) -> bool:
    met = []
    for number, python in enumerate(pythons):
        home = work / str(number)
        subprocess.run([python, "-m", "venv", home], check=True)
        pip = [home / "bin" / "python", "-m", "pip", "--quiet"]
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", home, URL], check=True)
        version = measure(home / "bin" / "python", "--version").output.strip()
        for kind, source in (("wheel", next(home.glob("*.whl"))), ("git", URL)):
            subprocess.run([*pip, "install", source], check=True)
            demo = measure(home / "bin" / "salmonid", "demo", "--out", kind, cwd=home)
            noise = [line for line in demo.output.splitlines() if line.strip() and not OWN_LINES.match(line)]
            met.append(
                verdict(f"{version}, {kind}", f"{demo}, noise: {noise}", demo.status == 0 and not noise, "a quiet pass")
            )
            subprocess.run([*pip, "uninstall", "--yes", "tfp-salmonid"], check=True)
    return all(met)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(sys.argv[1:] or [sys.executable], Path(folder)))
