"""How our methods stand among the parameters of SpikeInterface's ``spike_locations`` and ``unit_locations``.

On disk, the method's name says what to install, since it is all that a colleague without spikelatent gets to see of an error.
A given model is stored whole, so that curation does not need its file.
"""

import base64
from collections.abc import Callable

import safetensors.numpy

from ..core.estimator import given_or_new, restore_estimator, shipped_name
from ..core.given_models import GivenModel
from ..core.model_files import FORMAT_VERSION, check_format_version
from ..core.types import Json
from .estimator import VAELocalizer

NEEDS_US = " (install and import spikelatent)"
METHODS = ("vae", "hmc")


def to_memory(params: Json) -> Json:
    method = str(params.get("method")).removesuffix(NEEDS_US)
    return _with_model(params | {"method": method}, _held) if method in METHODS else params


def to_disk(params: Json) -> Json:
    method = params.get("method")
    return _with_model(params | {"method": f"{method}{NEEDS_US}"}, _written) if method in METHODS else params


def _with_model(params: Json, convert: Callable[[object], object]) -> Json:
    if isinstance(params.get("method_kwargs"), dict):
        return params | {"method_kwargs": _with_model(params["method_kwargs"], convert)}
    return params if params.get("model") is None else params | {"model": convert(params["model"])}


def _held(model: object) -> object:
    if isinstance(model, dict):
        check_format_version(model["format_version"], "The localizer in this analyzer")
        weights = safetensors.numpy.load(base64.b64decode(model["weights"]))
        return GivenModel.of(model["name"], restore_estimator(model["description"], weights, "The analyzer"))
    if isinstance(model, GivenModel) or shipped_name(model):
        return model
    try:
        return GivenModel.of(model, given_or_new(VAELocalizer, model, None, {}))  # type: ignore[arg-type]
    except (OSError, ValueError, TypeError):  # a stored result still opens; a computation meets the error again
        return model


def _written(model: object) -> object:
    if not isinstance(model, GivenModel):
        return model
    weights = safetensors.numpy.save({name: array.copy("C") for name, array in model.estimator.weights_.items()})
    return {
        "format_version": FORMAT_VERSION,
        "name": str(model),
        "description": model.estimator.describe(),
        "weights": base64.b64encode(weights).decode(),
    }
