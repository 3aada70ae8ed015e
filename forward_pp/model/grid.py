"""The whole grid as arrays."""

from dataclasses import dataclass

from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Mask
from forward_pp.model.network import Branches, Loadings, Nodes
from forward_pp.model.switching import CLOSED, States, Switching
from forward_pp.model.topology import Topology, reduce_to_problem


@dataclass(frozen=True, eq=False)
class Model:
    nodes: Nodes
    branches: Branches
    switching: Switching
    load_mw: Floats  # the customers' demand at each node
    faulted_earlier: Mask  # the branches that are known to be out after a fault

    def topology(
        self, loadings: Loadings | None = None, switching: Switching | None = None
    ) -> Topology:
        loadings = loadings or self.nodes.snapshot
        return reduce_to_problem(self.nodes, self.branches, switching or self.switching, loadings)

    def lit(self, states: States) -> Mask:
        return self.reached(states == CLOSED)

    def reached(self, closed: Mask) -> Mask:
        """The nodes that a slack reaches over these branches."""
        island = components(len(self.nodes.slack), self.nodes.rooted(self.branches.ends[closed]))
        return (island == island[self.nodes.slack.argmax()]) | self.nodes.slack
