"""Wells and aligned cells as AnnData, for scanpy."""

from typing import TYPE_CHECKING

import pandas as pd

from ..alignment.sessions import Alignment
from ..screens.result import ScreenResult
from .extras import import_extra

if TYPE_CHECKING:
    from anndata import AnnData

_EMBEDDING = "X_spikelatent"


def to_anndata(result: ScreenResult | Alignment | pd.DataFrame) -> "AnnData":
    """Make an AnnData object, with the embeddings in ``obsm["X_spikelatent"]``. Needs the extra ``anndata``.

    Parameters
    ----------
    result : ScreenResult, Alignment or DataFrame
        From :func:`screen`, :func:`align_sessions` or :func:`embed_wells`.

    Returns
    -------
    AnnData
        For a screen, a row for each well of each recording: ``X`` has the metrics, ``obs`` the table of wells, and ``uns``
        the findings, hits, effects and curves. For an alignment, a row for each unit: ``X`` has the corrected responses,
        ``layers["input"]`` the given ones, and ``obs`` the session and any labels. For a table, ``X`` is that table.
    """
    if not isinstance(result, ScreenResult | Alignment | pd.DataFrame):
        raise TypeError(f"result must come from screen, align_sessions or embed_wells; got a {type(result).__name__}.")
    if isinstance(result, pd.DataFrame):
        return _annotated(result, result[[]], result)
    if isinstance(result, ScreenResult):
        data = _annotated(result.metrics, result.wells, result.embeddings)
        data.uns.update(findings=result.findings, warnings=result.warnings)
        data.uns.update(
            {name: _plain(table) for name in ("hits", "effects", "curves") if len(table := getattr(result, name))}
        )
        return data
    units = result.units
    if result.probabilities is not None:
        units = units.assign(label=result.labels, confident_label=result.confident_labels)
    data = _annotated(result.responses, units, result.embeddings)
    data.layers["input"] = result.inputs.to_numpy("float32")
    if result.probabilities is not None:
        data.obsm["probabilities"] = result.probabilities.rename(columns=_key).set_axis(data.obs_names)
    data.uns["corrections"] = _plain(result.corrections)
    return data


def _annotated(x: pd.DataFrame, rows: pd.DataFrame, embeddings: pd.DataFrame) -> "AnnData":
    names = [":".join(map(str, each if isinstance(each, tuple) else [each])) for each in rows.index]
    return import_extra("anndata", "anndata").AnnData(
        x.to_numpy("float32"),
        obs=_plain(rows).set_axis(names),
        var=pd.DataFrame(index=pd.Index(map(str, x.columns), dtype=object)),
        obsm={_EMBEDDING: embeddings.to_numpy("float32")},
    )


def _key(name: object) -> str:
    return str(name).replace("/", "_")  # HDF5 would read a path


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """With its index as columns, and only the types that an h5ad file holds."""
    flat = (
        table.reset_index(drop=not any(table.index.names), allow_duplicates=True).rename(columns=_key).infer_objects()
    )
    flat = flat.loc[:, ~flat.columns.duplicated()]
    for name in (name for name in flat if flat[name].dtype.kind not in "biuf"):
        flat[name] = flat[name].astype(object).map(str, na_action="ignore").fillna("").astype("category")
    return flat.set_axis(flat.index.astype(str))
