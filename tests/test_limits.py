"""Where some radial configuration holds the limits, the search finds one."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import configurations, incidence, problems
from hypothesis import given, settings
from nets import runpp_violation

import forward_pp as fp
from benchmarks.feeders import generated_feeders
from benchmarks.hidden_limits import with_hidden_limits
from forward_pp.flow.annealer.refine import refine_whole
from forward_pp.flow.problem import Voltages
from forward_pp.settings import USUAL


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["case136ma.m", "generated"])
def test_the_limits_of_a_hidden_configuration_are_held(named, name, seed):
    net = with_hidden_limits(generated_feeders(500) if name == "generated" else named(name), seed)
    assert fp.reconfigure(net).feasible
    assert runpp_violation(net) < 1e-6


def test_a_limit_that_was_not_met_is_not_called_impossible(named):
    net = named("case33bw")
    net.bus["min_vm_pu"] = 0.945  # too near to what can be met for a quick proof
    assert "The search does not prove that there is none" in str(fp.reconfigure(net))


def voltages(problem, closed):
    """By dense linear algebra: along each closed edge, V(first) − V(second) = drop·flow − rise."""
    matrix, (drop, rise, _) = incidence(problem)[1:, closed], problem.voltages
    flows = np.linalg.solve(matrix, problem.values[1:])
    return np.linalg.solve(matrix.T, (drop[0].T[closed] * flows).sum(axis=1) - rise[closed])


@settings(max_examples=60)
@given(problems(nodes=10, loops=4, columns=2))
def test_the_annealer_finds_the_highest_floor_that_brute_force_finds(problem):
    random, band = np.random.default_rng(problem.edges), np.empty((problem.nodes, 2))
    drop = random.uniform(0, 0.01, (problem.values.shape[1], problem.edges))
    problem = replace(
        problem, voltages=Voltages(drop[None], random.normal(0, 0.01, problem.edges), band[None])
    )
    trees = list(configurations(problem))
    floor = max(voltages(problem, closed).min() for closed in trees) - 1e-9
    band[:], band[0] = (floor, np.inf), (-np.inf, np.inf)
    found = refine_whole(problem, trees[:1], 0, np.inf, None, USUAL)[0]
    assert voltages(problem, found).min() >= floor
