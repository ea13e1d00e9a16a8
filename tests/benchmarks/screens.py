"""Large screens, streamed from files."""

import resource
import tempfile
from pathlib import Path

import spikelatent as sl

from ..test_cli import write_plate
from .common import main, show, timed


def screens():
    """24-well plates of 30 s, ten different files; the peak is that of the whole process so far"""
    with tempfile.TemporaryDirectory() as folder:
        files = [write_plate(Path(folder) / f"{seed}.csv", seed) for seed in range(10)]
        for n_plates in (100, 1000):
            seconds = timed(sl.embed_wells, {index: files[index % 10] for index in range(n_plates)}, seed=0)[1]
            show(
                [
                    {
                        "plates": n_plates,
                        "seconds": seconds,
                        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
                    }
                ]
            )


if __name__ == "__main__":
    main(screens)
