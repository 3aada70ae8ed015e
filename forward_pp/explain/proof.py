"""What the bound on the loss covers, and why a net may have none."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from forward_pp._words import Words, counted
from forward_pp.adapter.grid import Grid
from forward_pp.explain.findings import Finding, note
from forward_pp.model.switching import DETACHED
from forward_pp.model.topology import Topology
from forward_pp.search.objective import Objective
from forward_pp.search.proof.prover import Certificate

if TYPE_CHECKING:
    from forward_pp.pipeline.answer import Answer


def beyond_the_proof(grid: Grid, topology: Topology, objective: Objective) -> Words:
    """Say what the proof's model lacks for this study, if anything."""
    nodes, branches, reached = grid.nodes, grid.branches, topology.node >= 0
    if objective.is_weighted:
        return ("the objective is not the loss alone",)
    if grid.phases:
        return ("the proof does not cover three phases",)
    if grid.power_flow.run_control:
        return ("the proof does not cover controllers",)
    if (held := reached & (nodes.setpoint != 0) & ~nodes.slack).any():
        held[branches.ends[held[branches.ends[:, 1]] & (branches.table == "xward"), 0]] = True
        return "the proof does not cover a voltage that is held, as at ", grid.bus_elements(held)
    if (dependent := reached & nodes.dependence.any(axis=1)).any():
        lead = "the proof does not cover voltage-dependent loads, as at "
        return lead, grid.bus_elements(dependent)
    one, other = np.where(branches.is_transformer[:, None], abs(branches.mutual), branches.mutual).T
    if (uneven := np.abs(one - other) > 1e-9 * np.abs(one)).any():
        lead = "the proof does not cover an impedance that differs by direction, as in "
        return lead, grid.branch_elements(uneven)
    if topology.is_dense:
        return (
            f"the net is too closely meshed for the proof, with {topology.problem.loops} loops",
        )
    return ()


def on_proof(answer: "Answer") -> Iterator[Finding]:
    assert answer.search
    certificate, topology = answer.search.certificate, answer.search.topology
    if certificate is None:
        return
    if math.isnan(answer.loss_bound_mw):
        yield note("no_bound", "There is no bound on the loss, because ", *_why_none(answer), ".")
        return
    if conditions := _conditions(certificate, topology):
        yield note("proof", f"The bound on the loss is for the configurations that {conditions}.")
    if budget := within_budget(answer):
        yield note("proof", f"The bound, and any proof, hold only{budget}.")
    if groups := certificate.groups:
        yield note(
            "proof",
            f"The bound on the loss is worked out on the means of {groups} groups of similar load "
            f"cases. It holds for all {len(answer.task.cases)} cases, but cannot close the gap.",
        )


def _conditions(certificate: Certificate, topology: Topology) -> str:
    conditions, (low, high), switching = [], certificate.assumed_pu, topology.switching
    if not math.isnan(low + high):
        conditions.append(f"stay between {low:g} and {high:g} p.u. where the net sets no limit")
    elif not math.isnan(low):
        conditions.append(f"stay above {low:g} p.u. where the net sets no lower limit")
    elif not math.isnan(high):
        conditions.append(f"stay below {high:g} p.u. where the net sets no upper limit")
    may_detach = (
        np.isfinite(switching.operations[:, DETACHED]) & topology.ends_differ & topology.free
    )
    if (may_detach & switching.lost_spares(np.full(len(may_detach), DETACHED))).any():
        conditions.append("keep each spare cable energised from one end")
    return ", and that ".join(conditions)


def within_budget(answer: "Answer") -> str:
    most = answer.task.options.max_operations
    return "" if most is None else f" within {counted(most, 'operation')}"


def none_feasible(answer: "Answer") -> str:
    certificate = answer.search and answer.search.certificate
    if answer.search and certificate and certificate.bound == math.inf and not answer.mismatch:
        proved = (
            f"It is proved that no radial configuration{within_budget(answer)} holds every limit"
        )
        conditions = _conditions(certificate, answer.search.topology)
        return f"{proved}, among those that {conditions}." if conditions else f"{proved}."
    return (
        "No configuration that holds every limit was found. The search does not prove that there "
        "is none, and another seed may find one."
    )


def _why_none(answer: "Answer") -> Words:
    assert answer.search and answer.search.certificate
    grid, bound = answer.grid, answer.search.certificate.bound
    if obstacle := beyond_the_proof(grid, answer.search.topology, answer.task.objective):
        return obstacle
    if answer.mismatch:
        return (f"the search's model and {grid.power_flow.solver} differ",)
    if grid.switching.lost_spares(answer.after.states).any():
        return ("the proof does not cover an answer that opens a spare cable at both ends",)
    if math.isnan(bound):
        return ("no time was left for the proof",)
    return ("this answer breaks a limit, and none that holds them all has less loss",)
