"""The finish's search for an aim other than the loss, which chooses its moves by that aim."""

import numpy as np

from forward_pp import settings
from forward_pp.engines.protocol import DEPARTURE, LOADING, LOSS, AimEngine, Moves
from forward_pp.flow.loops import components
from forward_pp.flow.problem import Floats, Mask
from forward_pp.search.aim import Aim
from forward_pp.search.descent import Descent
from forward_pp.search.moves import Forecast, reconfiguring


class AimedDescent(Descent):
    objective: Aim
    engine: AimEngine

    def likeliest(self, near: Mask) -> tuple[Moves, Mask]:
        aim, engine, at_peaks = self.objective, self.engine, self._at_peaks()
        moves, (change, error_scale) = reconfiguring(self.topology, engine, near | at_peaks)
        if aim.failures:  # on a large net, only those that move the least load
            nearest = np.argsort(error_scale, kind="stable")
            kept = np.sort(
                nearest[np.cumsum(engine.work(moves)[nearest]) <= settings.SCREENING_WORK]
            )
            moves, change, error_scale = moves.take(kept), change[kept], error_scale[kept]
        present, price = self.present(), aim.loss_price(engine.metrics) * engine.base_mva
        known = aim.total(engine.evaluate_without_power_flow(moves), self.operations_after(moves))
        known -= aim.total(present.metrics, present.operations)
        error = Forecast(change + known / price, error_scale).break_even_error
        may_level = at_peaks[moves.branches[:, 0]]
        order = np.lexsort((change + known / price, np.maximum(error, 0.0), ~may_level))
        return moves.take(order), (may_level | (error < settings.PLAUSIBLE_ERROR))[order]

    def merit(self, metrics: Floats, operations: Floats) -> Floats:
        aim, best = self.objective, self.best
        total = aim.total(metrics, operations)
        if not aim.prices[LOSS]:
            total += aim.loss_price(best.metrics) * metrics[:, LOSS]
        return total / (aim.total(best.metrics, best.operations) or aim.per_operation or 1.0)

    def _at_peaks(self) -> Mask:
        """The branches on the feeders that set a peak with a price."""
        topology, engine, at = self.topology, self.engine, []
        ends = topology.node[topology.branches.ends]
        if LOADING in self.objective.peaks:
            at.append(ends[engine.of_rating.max(axis=0).argmax()].max())
        if DEPARTURE in self.objective.peaks:
            at.append(topology.node[topology.nodes.departure_pu(engine.vm_pu).max(axis=0).argmax()])
        if not at or 0 in at:  # that of a mesh at the slacks may depend on any feeder
            return np.full(len(ends), bool(at))
        edges = topology.problem.ends[topology.closed(engine.states)]
        feeder = components(topology.problem.nodes, edges[edges.min(axis=1) > 0])
        return np.logical_or(*np.isin(feeder, feeder[at])[ends].T)
