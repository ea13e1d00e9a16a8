"""Progress bars that obey SpikeInterface's global ``progress_bar``."""

from collections.abc import Iterable
from typing import Any

from spikeinterface.core import get_global_job_kwargs
from tqdm.auto import tqdm


def progress(items: Iterable[Any], description: str, total: int) -> Any:
    """A bar that stays on the screen unless it runs inside another."""
    return tqdm(items, description, total, leave=None, disable=not get_global_job_kwargs().get("progress_bar"))
