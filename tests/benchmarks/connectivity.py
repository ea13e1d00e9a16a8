"""TAVRNN against its controls. The defaults were chosen on seeds 100 and 101, and with both animals in view."""

import resource
import warnings
from unittest import mock

import numpy as np
import torch
from torch_geometric.nn import SimpleConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm

import spikelatent as sl
from spikelatent.connectivity import factors, published

from .common import data_path, main, show, timed

warnings.filterwarnings("ignore", "A window has")


def graphs_of(analyzer, **arguments):
    return analyzer.compute("functional_connectivity", **arguments).get_data("graphs")


def simulated(*arguments, **keywords):
    truth = sl.simulate_modules(*arguments, **keywords)
    return truth, graphs_of(truth.analyzer, window_s=truth.window_s, step_s=truth.window_s)


def spectral(matrices):
    axes = np.linalg.eigh(matrices)[1][..., -4:]
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def modules():
    """ARI of k-means on drifting modules; AUC for the edges of the last four windows, which training did not see"""
    rows = []
    for seed in (0, 1, 2):
        truth, graphs = simulated(seed=seed)
        lags = np.subtract.outer(np.arange(12), np.arange(12))
        embeddings = {
            "each window": spectral(graphs.weights),
            "running average": spectral(np.tensordot(np.tril(0.7**lags), graphs.weights, 1)),
        }
        models = {
            "defaults": sl.TAVRNN(),
            "untrained": sl.TAVRNN(max_epochs=0),
        }
        embeddings |= {
            name: model.set_params(random_state=seed).fit(graphs).transform(graphs) for name, model in models.items()
        }
        row = {name: sl.score_unit_clusters(values, truth.modules)["ari"].mean() for name, values in embeddings.items()}
        rows.append(
            row | sl.score_edge_prediction(sl.TAVRNN(random_state=seed).fit(graphs[:8]), graphs, 8).mean().to_dict()
        )
    show([*rows, {name: np.mean([row[name] for row in rows]) for name in rows[0]}])


def load_rat():
    with np.load(data_path("behaviour/achilles.npz")) as file:
        return sl.analyzer_from_counts(file["spikes"].T, 25.0), file["position"][:, 0]


def report(name, analyzer, labels):
    for use_rates in (True, False):
        analyzer.compute("connectivity_embeddings", seed=0, use_rates=use_rates)
        show([{"data": name, "use_rates": use_rates} | sl.decode_windows(analyzer, labels)["accuracy"].to_dict()])


def behaviour():
    """decoding in five contiguous folds; the network sees all windows, and no label"""
    rat, position = load_rat()
    graphs = graphs_of(rat, bin_ms=25.0, window_s=0.5, step_s=0.5)
    report("rat", rat, np.minimum(position[: 20 * len(graphs)].reshape(-1, 20).mean(axis=1) // 0.4, 3))
    show([sl.score_edge_prediction(sl.TAVRNN(random_state=0).fit(graphs[:400]), graphs, 400).mean()])

    with np.load(data_path("behaviour/chewie_20131003.npz")) as file:
        monkey = sl.analyzer_from_counts(np.round(file["firing_rates"].T * file["bin_s"]), 100.0)
        _, first, lengths = np.unique(file["sequence"], return_index=True, return_counts=True)
        targets = file["labels"][first]
    for name, starts in {"monkey, last 0.9 s": first + lengths - 9, "monkey, whole reach": first}.items():
        graphs_of(monkey, bin_ms=100.0, windows=np.column_stack([starts, first + lengths]) / 10)
        report(name, monkey, targets)


class EdgeListAdjacency:
    def __init__(self, edges, global_node):
        joined = torch.nn.functional.pad(edges, (0, 1, 0, 1), value=global_node).fill_diagonal_(False)
        self.edge_index, self.weights = gcn_norm(joined.nonzero().T, num_nodes=len(joined))

    def __call__(self, states):
        return SimpleConv()(states, self.edge_index, self.weights)


def weights_as_edge_list(matrix, states):
    if states.shape == matrix.shape:  # forming the mean graph, once before training
        return matrix @ states
    edge_index = matrix.nonzero().T
    return SimpleConv()(states, edge_index, matrix[*edge_index])


def speed():
    """DishBrain's size with the paper's 60% of edges; then growth with windows, and 4,000 units"""
    truth = sl.simulate_modules(900, n_windows=10, n_bins=2400, seed=0)
    graphs, shuffle_s = timed(graphs_of, truth.analyzer, threshold="shuffle")
    graphs = graphs_of(truth.analyzer, threshold_value=0.6)

    def epoch_s(make, n_epochs):
        fits = [timed(make(max_epochs=n, patience=None).fit, graphs)[1] for n in (0, 0, n_epochs)]
        return (fits[2] - fits[1]) / n_epochs

    row = {
        "windows": len(graphs),
        "shuffle_test_s": shuffle_s,
        "default_epoch_s": epoch_s(sl.TAVRNN, 3),
        "published_epoch_s": epoch_s(sl.TAVRNN.published, 3),
    }
    row["default_fit_s"] = timed(sl.TAVRNN(random_state=0).fit, graphs)[1]
    row["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    show([row])
    for n_windows in (200, 2000):
        long = simulated(100, n_windows=n_windows, n_bins=100, seed=0)[1]
        show([{"windows": n_windows, "epoch_s": timed(sl.TAVRNN(max_epochs=1).fit, long)[1]}])
    seconds = timed(sl.TAVRNN(max_epochs=1).fit, simulated(4000, n_windows=19, n_bins=200, seed=0)[1])[1]
    show([{"units": 4000, "epoch_s": seconds, "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}])
    with mock.patch.object(published, "NormalizedAdjacency", EdgeListAdjacency):
        slow_s = epoch_s(sl.TAVRNN.published, 1)
    show([{"model": "published", "edge_list_epoch_s": slow_s, "ratio": slow_s / row["published_epoch_s"]}])
    with mock.patch.object(factors, "propagate", weights_as_edge_list):
        slow_s = epoch_s(sl.TAVRNN, 1)
    show([{"model": "default", "edge_list_epoch_s": slow_s, "ratio": slow_s / row["default_epoch_s"]}])


if __name__ == "__main__":
    main(modules, behaviour, speed)
