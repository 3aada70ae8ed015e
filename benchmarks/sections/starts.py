"""What the start earns. From FORWARD with each weight and from a random tree: the loss of the start
itself; the loss after one short run of the search, and after the whole default search with the AC
finish, which is the same effort for each; and the time that the search takes to come within 0.1 %
of the least cost that any of them finds in the lossless model, the making of the start included.
Each figure is the median over the seeds, and each loss is over the best known.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.grids import Case, reference_cases
from benchmarks.report import Row, excess, print_table
from benchmarks.settings import Settings
from forward_pp.flow import tree
from forward_pp.flow.annealer.refine import refine
from forward_pp.flow.loops import spanning_forest
from forward_pp.flow.paper.forward import forward
from forward_pp.flow.paper.islander import islands
from forward_pp.flow.problem import Mask, Part, Problem
from forward_pp.model.switching import States
from forward_pp.pipeline.task import read
from forward_pp.search.optimise import Options, optimise
from forward_pp.settings import WITHOUT_LIMITS, Effort

NEAR = 1.001
ONE_RUN = Effort(runs=1, chains=1, limited_runs=0)
RUNS = (1, 2, 4, 8, 16, 32, 64, 128)  # of one chain
Start = Callable[[Problem, list[Part], int], Mask]


def run(settings: Settings) -> None:
    print_table(row for case in reference_cases(settings) for row in _rows(case, settings))


def _sampled(weight: str, problem: Problem, parts: list[Part], seed: int) -> Mask:
    return forward(problem, parts, weight)


def _random_tree(problem: Problem, parts: list[Part], seed: int) -> Mask:
    lots = np.random.default_rng(seed).random(problem.edges)
    return spanning_forest(problem.nodes, problem.ends, np.lexsort((lots, problem.switchable)))


STARTS: dict[str, Start] = {
    "FORWARD": partial(_sampled, "paper"),
    "electrical": partial(_sampled, "electrical"),
    "random": _random_tree,
}


def _rows(case: Case, settings: Settings) -> Iterator[Row]:
    task, seeds = read(case.net), range(settings.seeds)
    grid = task.grid
    topology = grid.topology()
    problem, parts = topology.problem, islands(topology.problem)
    least = min(
        tree.cost(
            problem,
            refine(problem, parts, start(problem, parts, seed), seed, effort=WITHOUT_LIMITS)[0],
        )
        for start in STARTS.values()
        for seed in seeds
    )

    def over_best(trees: list[States]) -> str:
        losses = [task.outcome(grid.switching.positions(one)).load_flow.loss_mw for one in trees]
        median = statistics.median(np.nan_to_num(losses, nan=math.inf, posinf=math.inf))
        return "no solution" if median == math.inf else excess(median, case.best_mw)

    for name, start in STARTS.items():
        trees = [start(problem, parts, seed) for seed in seeds]
        short = [refine(problem, parts, trees[s], s, effort=ONE_RUN)[0] for s in seeds]
        whole = [
            optimise(topology, grid.engine, grid.nodes.snapshot, Options(seed=s), trees[s]).states
            for s in seeds
        ]
        seconds = statistics.median(_time_to(NEAR * least, problem, start, s) for s in seeds)
        yield {
            "grid": case.name,
            "start": name,
            "alone": over_best([topology.states(one) for one in trees]),
            "after one run": over_best([topology.states(one) for one in short]),
            "after the default": over_best(whole),
            "within 0.1 %, ms": f"{1000 * seconds:.1f}" if seconds < math.inf else "not reached",
        }


def _time_to(cost: float, problem: Problem, start: Start, seed: int) -> float:
    """The least time among searches of doubling length that reach this cost."""
    parts = islands(problem)
    for runs in (0, *RUNS):
        began = time.perf_counter()
        closed = start(problem, parts, seed)
        if runs:
            effort = Effort(runs, patience=math.inf, chains=1, limited_runs=0)
            closed = refine(problem, parts, closed, seed, effort=effort)[0]
        seconds = time.perf_counter() - began
        if tree.cost(problem, closed) <= cost:
            return seconds
    return math.inf
