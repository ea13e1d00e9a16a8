"""Run every tutorial, and save its figures into the folder given."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt

if __name__ == "__main__":
    output = Path(sys.argv[1] if len(sys.argv) > 1 else "demo_output")
    output.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("Agg")
    plt.show = lambda: None
    for script in sorted(Path(__file__).parent.glob("plot_*.py")):
        runpy.run_path(str(script), run_name="__main__")
        for number in plt.get_fignums():
            path = output / f"{script.stem.removeprefix('plot_')}_{number}.png"
            plt.figure(number).savefig(path, dpi=110)
            print(f"wrote {path}")
        plt.close("all")
