import cvxpy as cp
import numpy as np
import pytest

from splitpsf.calibration.varying.nodes import chosen_layout
from splitpsf.optics.varying import node_shares
from splitpsf.problems.varying import Deviances, node_weights

EXTENT = np.array([20.0, 30.0])


def beads_of(seed, slope, count=14, kernels=6):
    rng = np.random.default_rng(seed)
    root, strengths = 30 * rng.normal(size=(kernels, kernels + 2)), rng.uniform(0.5, 1, count)
    places = rng.random((count, 2)) * EXTENT
    weights = rng.random(kernels) + slope * places / EXTENT @ rng.normal(size=(2, kernels))
    noise = strengths[:, None] ** 0.5 * rng.normal(size=(count, kernels + 2)) @ root.T
    pulls = strengths[:, None] * weights @ root @ root.T + noise
    return Deviances(root @ root.T, strengths, pulls), places


@pytest.mark.parametrize("seed", range(2))
def test_the_weights_match_cvxpy(seed):
    beads, places = beads_of(seed, 1.0)
    layout = chosen_layout(beads, places, EXTENT)
    shares = node_shares(places, layout.nodes)
    table = cp.Variable((shares.shape[1], 6), nonneg=True)
    terms = [
        strength / 2 * cp.quad_form(share @ table, beads.fisher) - pull @ (share @ table)
        for strength, pull, share in zip(beads.strengths, beads.pulls, shares)
    ]
    cp.Problem(cp.Minimize(sum(terms) + cp.sum_squares(layout.ties @ table) / 2)).solve()
    found = node_weights(beads, shares, layout.ties, np.ones(table.shape)).x
    assert (table.value < 1e-6).any() and found.min() >= 0
    np.testing.assert_allclose(shares @ found, shares @ table.value, atol=0.01)


def test_a_held_out_bead_is_predicted_as_a_refit_without_it_would():
    beads, places = beads_of(3, 1.0)
    layout = chosen_layout(beads, places, EXTENT)
    own, *others = node_shares(places, layout.nodes)
    coverage = np.transpose(others) * beads.strengths[1:] @ others
    normal = np.kron(coverage, beads.fisher) + np.kron(layout.ties.T @ layout.ties, np.eye(6))
    table = np.linalg.solve(normal, (np.transpose(others) @ beads.pulls[1:]).ravel())
    np.testing.assert_allclose(layout.predicted[0], own @ table.reshape(-1, 6), rtol=1e-6)


def test_noise_alone_seldom_gets_more_than_one_node():
    varied = [chosen_layout(*beads_of(seed, 0.0), EXTENT).gains.any() for seed in range(40)]
    assert sum(varied) <= 3
