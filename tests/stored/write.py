"""Write the files of the present format version. Run once for each version: ``python -m tests.stored.write``."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import spikeinterface.core as si

import spikelatent as sl
from spikelatent.core.model_files import FORMAT_VERSION

from . import apply_model, extension_results, spikes_on_a_probe

QUICK = {"max_epochs": 2, "random_state": 0}


def make_inputs():
    sources = sl.simulate_point_sources(sl.grid_probe(2, 4, 20.0), duration_s=0.1, seed=0)
    planted = sl.simulate_sequences((20, 500), n_sequences=1, n_members=12, period_bins=50, jitter_bins=1, seed=0)
    labs = sl.simulate_labs(1, seed=0)
    return {
        "traces": sources.recording.get_traces().astype("int16"),
        "peaks": sources.peaks,
        "wells": sl.simulate_wells(1, 32, seed=0).counts,
        "weights": np.array([np.corrcoef(counts) for counts in sl.simulate_modules(8, n_windows=3, seed=0).counts]),
        "raster": planted.counts,
        "responses": labs.responses[:, 40:200:8],
        "sessions": labs.sessions,
    }


def fit_models(inputs):
    def both(estimator, *arguments, settings, **keywords):
        for suffix, make in (("", estimator), ("_published", estimator.published)):
            yield estimator.__name__ + suffix, make(**settings, **QUICK).fit(*arguments, **keywords)

    positions = sl.well_probe("3-2-3").contact_positions
    yield from both(sl.VAELocalizer, *spikes_on_a_probe(inputs), settings={"hidden_sizes": (8,)})
    yield (
        "VAELocalizer_cells",
        sl.VAELocalizer(random_state=0).fit(spikes_on_a_probe(inputs)[0], inputs["peaks"].repeat(40)),
    )
    yield from both(sl.RollAE, inputs["wells"], positions=positions, settings={"n_components": 2})
    yield "StandardAutoencoder", sl.StandardAutoencoder(n_components=2, **QUICK).fit(inputs["wells"])
    yield "TAVRNN_smoothed", sl.TAVRNN(causal=False).fit(inputs["weights"])
    yield (
        "AssemblyDetector_auto",
        sl.AssemblyDetector(window_bins="auto", n_surrogates=19, **QUICK).fit(inputs["raster"]),
    )
    yield (
        "RAVE_full",
        sl.RAVE(correction="full", hidden_sizes=(8,), **QUICK).fit(
            inputs["responses"], np.arange(28) % 14, sessions=inputs["sessions"]
        ),
    )
    yield from both(sl.TAVRNN, inputs["weights"], settings={"hidden_size": 4})
    yield from both(sl.AssemblyDetector, inputs["raster"], settings={"window_bins": 24, "n_networks": 2})
    yield from both(
        sl.RAVE,
        inputs["responses"],
        np.arange(28) % 14,
        sessions=inputs["sessions"],
        settings={"hidden_sizes": (8,), "temporal": True},
    )


def make_analyzer(inputs, rave):
    analyzer, quick = sl.analyzer_from_counts(inputs["raster"], 50.0), {"max_epochs": 2, "seed": 0}
    analyzer.compute("well_metrics")
    analyzer.compute("well_embeddings", n_components=2, **quick)
    analyzer.compute("functional_connectivity", windows=[(0, 10), (10, 25)], labels=["01", "NA"])
    analyzer.compute("connectivity_embeddings", **quick)
    analyzer.compute("cell_assemblies", window_s=1.2, n_networks=1, **quick)
    analyzer.compute("stimulus_responses", onsets_s=[1.0, 3.5, 6.0])
    analyzer.compute("aligned_responses", model=rave, session="B")
    return analyzer


if __name__ == "__main__":
    si.set_global_job_kwargs(progress_bar=False)
    folder, inputs = Path(__file__).parent / f"format_{FORMAT_VERSION}", make_inputs()
    folder.mkdir()
    models = dict(fit_models(inputs))
    for name, model in models.items():
        model.save(folder / f"{name}.safetensors")
    expected = {name: apply_model(model, inputs) for name, model in models.items()}
    with tempfile.TemporaryDirectory() as scratch:
        analyzer = make_analyzer(inputs, models["RAVE"])
        for storage in ("binary_folder", "zarr"):
            saved = analyzer.save_as(storage, Path(scratch) / storage)
            shutil.make_archive(folder / f"analyzer_{storage}", "zip", scratch, saved.folder.name)
        expected |= extension_results(saved)
    np.savez_compressed(folder / "inputs.npz", **inputs)
    np.savez_compressed(folder / "expected.npz", **expected)
