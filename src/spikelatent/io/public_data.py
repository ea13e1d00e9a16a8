"""Public data for the tutorials, from where their authors keep them."""

import csv
import hashlib
import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from ..core.checks import check_choice
from ..core.model_files import PathLike
from ..core.progress import progress

_ORIGIN = "https://raw.githubusercontent.com"
_TIMEOUT_S = 30


@dataclass(frozen=True)
class DataSet:
    place: str  # where its files' names in origins.csv begin
    credit: str
    terms: str


DATA_SETS = {
    "compounds": DataSet("plates/compounds/", "Diana Hall (dianaransomhall/meadq)", "GPL"),
    "development": DataSet(
        "plates/development/",
        "Cotterill et al. 2016, J Biomol Screen (sje30/EPAmeadev)",
        "free to use, with a citation",
    ),
    "retina": DataSet(
        "cultures/retina/", "Eglen et al. 2014, and the labs in the files' names (sje30/waverepo)", "GPL-2.0"
    ),
    "kilosort": DataSet("probes/kilosort_neuropixels/", "Fabre et al. (Julie-Fabre/bombcell)", "GPL-3.0"),
    "linear_track": DataSet("sequences/linear_track_original/", "the nelpy project (nelpy/example-data)", "MIT"),
    "songbird": DataSet(
        "sequences/songbird_spikes", "Mackevicius et al. 2019 (lindermanlab/PPSeq.jl)", "those of that repository"
    ),
}


def fetch_data(name: str, folder: PathLike | None = None, *, mirror: str | None = None) -> list[Path]:
    """Get the files of a public data set, and print whom to credit and on what terms.

    Each file is pinned by its commit and SHA-256. It is taken from the folder in ``SPIKELATENT_DATA`` if it is there, then from
    the cache, and otherwise downloaded from GitHub.

    Parameters
    ----------
    name : {"compounds", "development", "retina", "kilosort", "linear_track", "songbird"}
        A plate with six compounds at four ages (12 MB); untreated plates of six cultures (54 MB); retinal waves from four labs
        (16 MB); Kilosort's output for 15 units (3 MB); hippocampal units on a track and at rest (2 MB); a finch's HVC.
    folder : str or Path, optional
        The cache; by default ``spikelatent`` in the user's cache folder.
    mirror : str, optional
        A server to use instead of GitHub's, with its files under ``owner/repository/commit/path``.

    Returns
    -------
    list of Path
        In the order of their names.
    """
    import pooch

    check_choice("name", name, DATA_SETS)
    data_set, cache = DATA_SETS[name], Path(pooch.os_cache("spikelatent") if folder is None else folder)
    rows = sorted((row for row in _origins() if row["file"].startswith(data_set.place)), key=lambda row: row["file"])
    print(f"The data {name!r} are from {data_set.credit}. Terms: {data_set.terms}.", file=sys.stderr)
    found = {row["file"]: _on_disk(row, cache) for row in rows}
    missing = [row for row in rows if found[row["file"]] is None]
    for place, row in enumerate(progress(missing, f"download {name}", len(missing)) if missing else ()):
        target = cache / row["file"]
        try:
            download = pooch.HTTPDownloader(timeout=_TIMEOUT_S)
            pooch.retrieve(
                _url(row, mirror), f"sha256:{row['sha256']}", target.name, target.parent, downloader=download
            )
        except (OSError, ValueError) as error:
            cause = (
                "is not the file that was pinned"
                if "hash" in str(error)
                else f"could not be fetched ({type(error).__name__})"
            )
            steps = "".join(f"\n  {_url(each, None)}\n    as {cache / each['file']}" for each in missing[place:])
            raise OSError(
                f"{_url(row, mirror)} {cause}. Try again, pass another folder, or download these yourself:{steps}"
            ) from error
    return [found[row["file"]] or cache / row["file"] for row in rows]


def _origins() -> list[dict[str, str]]:
    return list(csv.DictReader(Path(__file__).with_name("origins.csv").read_text(encoding="utf-8").splitlines()))


def _url(row: dict[str, str], mirror: str | None) -> str:
    return f"{(mirror or _ORIGIN).rstrip('/')}/{row['github_repository']}/{row['commit']}/{quote(row['path'])}"


def _on_disk(row: dict[str, str], cache: Path) -> Path | None:
    for folder in dict.fromkeys([Path(os.environ.get("SPIKELATENT_DATA") or cache), cache]):
        if (path := folder / row["file"]).is_file():
            if hashlib.sha256(path.read_bytes()).hexdigest() == row["sha256"]:
                return path
            warnings.warn(f"{path} differs from the published file, and is not used.", stacklevel=2)
    return None
