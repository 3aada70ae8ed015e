"""Who is without supply in one period after each fault, in time linear in the grid.

Nodes and branches are the vertices of a graph, and the branches' ends its edges. What no usable
switch parts is a section, and a fault takes its whole section out. A node loses supply if every
way from it to a slack leads through that section, which one depth-first search tells for all
sections at once (Hopcroft and Tarjan's articulation points).
"""

from typing import NamedTuple

import numpy as np

from forward_pp.engines.protocol import Moves
from forward_pp.flow.problem import Floats, Ints, Mask
from forward_pp.flow.tree import NONE
from forward_pp.model.failures import Period
from forward_pp.model.switching import States
from forward_pp.model.topology import Model
from forward_pp.runtime.compiled import Records, helper, inner, kernel, records

# Beside the bits of a branch's connected ends, its state may have these, shifted by the end: a new
# switch there can close, or isolate, even if the period's own cannot.
CAN_CLOSE, CAN_ISOLATE = 4, 16


class Graph(NamedTuple):
    """The nodes come first, and then the branches."""

    first: Ints  # vertex i's edges are first[i]:first[i + 1]
    far: Ints  # of each edge, the other vertex
    terminal: Ints  # and 2·branch + end
    slack: Mask
    weights: Floats  # nodes × 2: customers and MW
    vertices: Records  # the rest is scratch
    sections: Records  # numbered from 1 as they are found; 0 is the slacks'
    stamp: Ints


def graph_of(grid: Model, weights: Floats) -> Graph:
    nodes, node_at = len(grid.nodes.slack), grid.branches.ends.ravel()
    terminal, count = np.arange(len(node_at)), nodes + len(node_at) // 2
    tails, heads = np.r_[node_at, nodes + terminal // 2], np.r_[nodes + terminal // 2, node_at]
    order = np.argsort(tails, kind="stable")
    section_fields = dict.fromkeys(("parent", "low", "end", "member", "edge"), 0)
    return Graph(
        first=np.r_[0, np.cumsum(np.bincount(tails, minlength=count))],
        far=heads[order],
        terminal=np.tile(terminal, 2)[order],
        slack=np.r_[grid.nodes.slack, np.zeros(count - nodes, bool)],
        weights=np.ascontiguousarray(weights),
        vertices=records(count, visited=0, section=0, gathered=0, listed=0),
        sections=records(
            count + 1, **section_fields, rate=0.0, hours=0.0, rate_above=0.0, hours_above=0.0
        ),
        stamp=np.zeros(1, np.int64),
    )


@kernel
def evaluate(
    graph: Graph,
    period: Period,
    states: States,
    tally: Floats,
    moves: Moves,
    keep: bool,
    change: Floats,
    before: States,
) -> None:
    """Add each move's change in customer interruptions, customer hours and MWh to `change`.

    `tally` has each node's interruptions and hours. `keep` renews it, but keeps no state.
    """
    nodes, width = len(tally), moves.branches.shape[1]
    for move in range(len(moves.branches)):
        for slot in range(width):
            before[slot] = states[moves.branches[move, slot]]
            states[moves.branches[move, slot]] = moves.states[move, slot]
        graph.stamp[0] += 1
        count = 0
        for slot in range(width):
            branch = nodes + moves.branches[move, slot]
            count = _gather(graph, period, states, branch, count)
            for edge in range(graph.first[branch], graph.first[branch + 1]):
                count = _gather(graph, period, states, graph.far[edge], count)
        _find_sections(graph, period, states, count)
        for position in range(count):
            node = graph.vertices[position].gathered
            if node < nodes:
                section = graph.sections[max(graph.vertices[node].section, 0)]
                rate, hours = section.rate + section.rate_above, section.hours + section.hours_above
                change[move, 0] += graph.weights[node, 0] * (rate - tally[node, 0])
                change[move, 1] += graph.weights[node, 0] * (hours - tally[node, 1])
                change[move, 2] += graph.weights[node, 1] * (hours - tally[node, 1])
                if keep:
                    tally[node, 0], tally[node, 1] = rate, hours
        for slot in range(width - 1, -1, -1):
            states[moves.branches[move, slot]] = before[slot]


@inner
def _is_a_way(graph: Graph, period: Period, states: States, edge: int) -> bool:
    branch, end = graph.terminal[edge] >> 1, graph.terminal[edge] & 1
    return states[branch] >> end & (1 | CAN_CLOSE) != 0 or period.can_close[branch, end]


@helper
def _gather(graph: Graph, period: Period, states: States, seed: int, count: int) -> int:
    """List all that the seed reaches short of the slacks, unless that is listed already."""
    vertices, done = graph.vertices, count
    if graph.slack[seed] or vertices[seed].visited == graph.stamp[0]:
        return count
    vertices[count].gathered, vertices[seed].visited = seed, graph.stamp[0]
    count += 1
    while done < count:
        vertex = vertices[done].gathered
        vertices[vertex].section = NONE
        done += 1
        for edge in range(graph.first[vertex], graph.first[vertex + 1]):
            far = graph.far[edge]
            is_new = not graph.slack[far] and vertices[far].visited != graph.stamp[0]
            if is_new and _is_a_way(graph, period, states, edge):
                vertices[count].gathered, vertices[far].visited = far, graph.stamp[0]
                count += 1
    return count


@inner
def _find_sections(graph: Graph, period: Period, states: States, count: int) -> None:
    vertices, sections, found = graph.vertices, graph.sections, 0
    for position in range(count):
        vertex = vertices[position].gathered
        for edge in range(graph.first[vertex], graph.first[vertex + 1]):
            is_fed = graph.slack[graph.far[edge]] and _is_a_way(graph, period, states, edge)
            if is_fed and vertices[vertex].section == NONE:
                found = _search_from(graph, period, states, vertex, found)
    for index in range(1, found + 1):
        section = sections[index]
        parent, hangs_on_it = sections[section.parent], section.low >= section.parent
        section.rate_above = parent.rate_above + parent.rate * hangs_on_it
        section.hours_above = parent.hours_above + parent.hours * hangs_on_it


@inner
def _search_from(graph: Graph, period: Period, states: States, start: int, found: int) -> int:
    """Depth first. A section's `low` is the earliest that it, or any found from it, borders on."""
    vertices, sections = graph.vertices, graph.sections
    index = found = _add_section(graph, period, states, start, found, 0)
    while index:
        section = sections[index]
        if section.member == section.end:
            index = section.parent
            sections[index].low = min(sections[index].low, section.low)
            continue
        vertex = vertices[section.member].listed
        edge = graph.first[vertex] + section.edge
        section.edge += 1
        if edge == graph.first[vertex + 1]:
            section.member, section.edge = section.member + 1, 0
        elif _is_a_way(graph, period, states, edge):
            beyond = 0 if graph.slack[graph.far[edge]] else vertices[graph.far[edge]].section
            if beyond == NONE:
                index = found = _add_section(graph, period, states, graph.far[edge], found, index)
            else:
                section.low = min(section.low, beyond)
    return found


@helper
def _add_section(
    graph: Graph, period: Period, states: States, seed: int, found: int, parent: int
) -> int:
    vertices, nodes, index = graph.vertices, len(graph.weights), found + 1
    section = graph.sections[index]
    done = section.member = graph.sections[found].end
    section.parent, section.low, section.edge, section.end = parent, index, 0, done + 1
    section.rate = section.hours = 0.0
    vertices[done].listed, vertices[seed].section = seed, index
    while done < section.end:
        vertex = vertices[done].listed
        done += 1
        if vertex >= nodes:
            section.rate += period.rate[vertex - nodes]
            section.hours += period.hours[vertex - nodes]
        for edge in range(graph.first[vertex], graph.first[vertex + 1]):
            far, terminal = graph.far[edge], graph.terminal[edge]
            branch, end = terminal >> 1, terminal & 1
            parts = period.can_isolate[branch, end] or states[branch] >> end & CAN_ISOLATE != 0
            is_fixed = not (parts or graph.slack[far])
            if (
                is_fixed
                and _is_a_way(graph, period, states, edge)
                and vertices[far].section == NONE
            ):
                vertices[section.end].listed, vertices[far].section = far, index
                section.end += 1
    return index
