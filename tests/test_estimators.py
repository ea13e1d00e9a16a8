"""One suite of checks for every estimator."""

import functools

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from threadpoolctl import threadpool_info, threadpool_limits

import spikelatent as sl


@functools.cache
def localizer_case():
    truth = sl.simulate_point_sources(duration_s=1.0, seed=0)
    return sl.VAELocalizer(max_epochs=2), (truth.recording, truth.peaks), {}


def wells_case(estimator):
    return lambda: (estimator, (sl.simulate_wells(1, 40, seed=0).counts,), {})


def connectivity_case(estimator):
    return lambda: (
        estimator,
        ([np.corrcoef(counts) for counts in sl.simulate_modules(12, n_windows=5, seed=0).counts],),
        {},
    )


def assemblies_case(estimator):
    return lambda: (
        estimator,
        (
            sl.simulate_sequences(
                (40, 900), n_sequences=1, n_members=12, period_bins=70, jitter_bins=2, dropout=0.3, seed=0
            ).counts,
        ),
        {},
    )


def alignment_case(estimator):
    labs = sl.simulate_labs(2, seed=0)
    return lambda: (estimator, (labs.responses[:, ::20],), {"sessions": labs.sessions})


CASES = {
    "rave": alignment_case(sl.RAVE(max_epochs=1, temporal=False)),
    "rave as published": alignment_case(sl.RAVE.published(max_epochs=1)),
    "assemblies": assemblies_case(sl.AssemblyDetector(window_bins=40, n_networks=2, max_epochs=2, n_surrogates=0)),
    "assemblies as published": assemblies_case(
        sl.AssemblyDetector.published(window_bins=40, n_networks=2, max_epochs=1)
    ),
    "rave, full": alignment_case(sl.RAVE(max_epochs=1, temporal=False, correction="full")),
    "assemblies, auto": assemblies_case(sl.AssemblyDetector(window_bins="auto", n_surrogates=19)),
    "tavrnn, network": connectivity_case(sl.TAVRNN(max_epochs=2, network=True)),
    "tavrnn": connectivity_case(sl.TAVRNN(max_epochs=2)),
    "tavrnn as published": connectivity_case(sl.TAVRNN.published(max_epochs=2)),
    "localizer": localizer_case,
    "roll-ae": wells_case(sl.RollAE(max_epochs=1)),
    "roll-ae as published": wells_case(sl.RollAE.published(n_components=8, max_epochs=1)),
    "standard autoencoder": wells_case(sl.StandardAutoencoder(n_components=8, max_epochs=1)),
}


@pytest.fixture(params=CASES)
def case(request):
    estimator, arguments, keywords = CASES[request.param]()

    def fit(seed=0, **changes):
        return clone(estimator).set_params(random_state=seed, **changes).fit(*arguments, **keywords)

    return estimator, fit, lambda model: model.transform(*arguments, **keywords)


def test_one_seed_gives_one_result_and_leaves_global_state(case):
    _, fit, transform = case
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()  # noqa: NPY002
    first = transform(fit())
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002
    assert before[2] == torch.get_num_threads()
    with torch.no_grad():
        assert np.array_equal(first, transform(fit()))


@pytest.mark.parametrize("case", sorted(set(CASES) - {"rave", "tavrnn", "assemblies, auto"}), indirect=True)
def test_another_seed_trains_another_network(case):
    _, fit, _ = case
    assert fit().history_ != fit(seed=1).history_


def test_saved_model_is_the_same_model(case, tmp_path):
    _, fit, transform = case
    model = fit()
    model.save(tmp_path / "model.safetensors")
    loaded = sl.load_model(tmp_path / "model.safetensors")
    assert (type(loaded), loaded.get_params(), loaded.history_) == (type(model), model.get_params(), model.history_)
    assert np.array_equal(transform(loaded), transform(model))
    assert len(sl.plot_training_history(loaded).ax.lines) == len(model.history_)


def test_unfitted_and_bad_settings(case, tmp_path):
    estimator, fit, transform = case
    for use in (transform, lambda model: model.save(tmp_path / "model")):
        with pytest.raises(NotFittedError, match="Call fit"):
            use(estimator)
    with pytest.raises(ValueError, match="learning_rate must be above 0, got -1"):
        fit(learning_rate=-1)
    with pytest.raises(TypeError, match="max_epochs must be a whole number"):
        fit(max_epochs=2.5)
    assert type(estimator).published().get_params() != type(estimator)().get_params()


def test_a_fit_runs_on_one_thread_and_restores_the_callers(case, monkeypatch):
    (estimator, fit, _), seen = case, set()
    keep = type(estimator)._keep

    def watched(self, fitted):
        seen.update(pool["num_threads"] for pool in threadpool_info())
        return keep(self, fitted)

    monkeypatch.setattr(type(estimator), "_keep", watched)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        fit()
        assert seen == {1} and threadpool_info()[: len(before)] == before
