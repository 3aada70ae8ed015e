"""What the bound on the loss covers, and why a net may have none."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from forward_pp._words import Words, counted, joined
from forward_pp.adapter.grid import Grid
from forward_pp.explain.findings import Finding, note
from forward_pp.model.switching import CLOSED, DETACHED
from forward_pp.model.topology import Topology
from forward_pp.search.objective import Objective
from forward_pp.search.proof.prover import GAP, Certificate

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
        return (
            "the proof does not cover a gen, dcline or xward that holds a voltage, as at ",
            grid.bus_elements(held),
        )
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
    if reason := why_no_bound(answer):
        yield note(
            "no_bound",
            "The loss is not proved to be minimal, and no optimality gap can be given, because ",
            *reason,
            ".",
        )
        return
    conditions, budget = _conditions(answer.grid, topology, certificate), within_budget(answer)
    if conditions or budget:
        what = "proof" if answer.proved_optimal else "lower bound on the loss"
        lead = f"The {what} covers only configurations{budget}{' that ' if conditions else ''}"
        yield note("proof", lead, *conditions, ".")
    if certificate.groups and not answer.proved_optimal:
        cases, groups = len(answer.task.cases), counted(certificate.groups, "group")
        yield note(
            "proof",
            f"For the lower bound on the loss, the {cases} load cases were put into {groups} of "
            "similar ones. The bound is valid for all of them, but the variation inside a group "
            "widens the optimality gap.",
        )


def _conditions(grid: Grid, topology: Topology, certificate: Certificate) -> Words:
    """Say what the proof takes for granted, beyond the net's own limits and what may switch."""
    conditions: list[Words] = []
    (low, high), switching = certificate.assumed_pu, topology.switching
    if not math.isnan(low + high):
        conditions.append((f"stay between {low:g} and {high:g} p.u. where the net sets no limit",))
    elif not math.isnan(low):
        conditions.append((f"stay above {low:g} p.u. where the net sets no lower limit",))
    elif not math.isnan(high):
        conditions.append((f"stay below {high:g} p.u. where the net sets no upper limit",))
    may_open = np.isfinite(switching.operations[:, :CLOSED])
    is_transformer = grid.branches.is_transformer
    spares = may_open[:, DETACHED] & topology.ends_differ & topology.free
    if (spares := spares & switching.lost_spares(np.full(len(spares), DETACHED))).any():
        what = "cable or transformer" if (spares & is_transformer).any() else "cable"
        conditions.append((f"open a {what} at one end only",))
    in_parallel = topology.meshed & is_transformer
    if in_parallel.any() and may_open[topology.meshed].any():
        conditions.append(("keep ", grid.branch_elements(in_parallel), " in parallel"))
    return joined(conditions, by=" and that ")


def within_budget(answer: "Answer") -> str:
    most = answer.task.options.max_operations
    return "" if most is None else f" within {counted(most, 'operation')}"


def none_feasible(answer: "Answer") -> Words:
    search, options = answer.search, answer.task.options
    if (
        search
        and search.certificate
        and search.certificate.bound == math.inf
        and not answer.mismatch
    ):
        proved = (
            f"It is proved that no radial configuration{within_budget(answer)} meets every limit"
        )
        conditions = _conditions(answer.grid, search.topology, search.certificate)
        return (proved, ", among those that ", *conditions, ".") if conditions else (proved, ".")
    gave_up = options.method == "exact" and options.deadline == math.inf
    if gave_up and search and search.certificate and not math.isnan(search.certificate.bound):
        return (
            "No configuration that meets every limit was found. The proof stopped before it had "
            "ruled them all out, as that can take very long. Give a time_limit to let it go on.",
        )
    seed = "" if options.max_operations == 0 else ", and another seed may find one"
    return (
        f"No configuration that meets every limit was found{within_budget(answer)}. The search "
        f"does not prove that there is none{seed}.",
    )


def why_no_bound(answer: "Answer") -> Words:
    """Say why the search's certificate does not apply to its answer, unless it does."""
    assert answer.search and answer.search.certificate
    grid, bound = answer.grid, answer.search.certificate.bound
    if obstacle := beyond_the_proof(grid, answer.search.topology, answer.task.objective):
        return obstacle
    if answer.mismatch:
        return (f"the search's power flow and {grid.power_flow.solver} differ",)
    if grid.switching.lost_spares(answer.after.states).any():
        return ("the proof does not cover an answer that opens a spare cable at both ends",)
    if math.isnan(bound):
        is_late = answer.search.record.cut_short
        return (
            "no time was left for the proof"
            if is_late
            else "the proof had no power flow to start from",
        )
    if bound == math.inf and not answer.after.holds_limits:
        return ("no configuration meets the limits",)
    loss = answer.after.load_flow.loss_mw / grid.net.sn_mva
    if not answer.after.holds_limits and bound >= loss * (1 - GAP):
        return (
            "this answer breaks a limit, and no configuration within the limits has a lower loss",
        )
    return ()
