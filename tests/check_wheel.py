"""Build the wheel, and run the demo from it outside the checkout, with the dependencies of the present environment."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def check(scratch):
    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.run(
            command, cwd=scratch, env=environment, stdout=subprocess.PIPE, text=True, check=True
        ).stdout

    source, site = scratch / "source", scratch / "site"
    shutil.copytree(ROOT / "src", source / "src", ignore=shutil.ignore_patterns("__pycache__", "*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", source)
    run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, *scratch.glob("*.whl"))

    wanted = [path.relative_to(source / "src") for path in (source / "src/spikelatent").rglob("*.*")]
    assert Path("spikelatent/py.typed") in wanted
    assert [path for path in wanted if not (site / path).exists()] == []
    assert run(sys.executable, "-c", "import spikelatent; print(spikelatent.__file__)").startswith(str(site))
    print(run(sys.executable, "-m", "spikelatent", "--version"), end="")
    run(site / "bin/spikelatent", "demo", "--quiet", "--output", "demo")
    assert (scratch / "demo/report.html").stat().st_size > 100_000


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        check(Path(folder).resolve())
