"""Files of each format version, with what they gave when they were written, and how to ask them again."""

import numpy as np
import spikeinterface.core as si

import spikelatent as sl


def spikes_on_a_probe(inputs):
    recording = si.NumpyRecording([inputs["traces"]], 30_000.0)
    recording.set_probe(sl.grid_probe(2, 4, 20.0))
    return recording, inputs["peaks"]


def apply_model(model, inputs):
    match model:
        case sl.VAELocalizer():
            return np.array(model.transform(*spikes_on_a_probe(inputs)).tolist())
        case sl.TAVRNN():
            return model.transform(inputs["weights"])
        case sl.AssemblyDetector():
            found = model.detect(inputs["raster"])
            return np.hstack([found.strength[0], found.agreement[0]])
        case sl.RAVE():
            return model.reconstruct(inputs["responses"], sessions=inputs["sessions"])
    return model.transform(inputs["wells"])


def extension_results(analyzer):
    """Each result as it is read, and as its stored model gives it for fewer units."""
    fewer = analyzer.select_units(analyzer.unit_ids[:-2])
    return {
        f"{name}{suffix}": np.asarray(source.get_extension(name).get_data(), float)
        for name in analyzer.get_saved_extension_names()
        for suffix, source in (("", analyzer), (" of fewer units", fewer))
    }
