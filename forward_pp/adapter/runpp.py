"""Run pandapower's power flow on a working copy: as the user would, and failing that with help."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from pandapower import auxiliary
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet
from pandapower.pypower.idx_brch import BR_R, BR_STATUS, BR_X
from pandapower.pypower.makeYbus import branch_vectors
from pandapower.results import reset_results

from forward_pp._errors import ForwardError, InputError, RefusalError
from forward_pp.adapter.control_loop import run_controllers
from forward_pp.adapter.controllers import culprit
from forward_pp.adapter.conversion import dependence
from forward_pp.adapter.copies import MATRICES, working_copy
from forward_pp.adapter.limits import Limits, LoadFlow, mean_vm_pu, measure
from forward_pp.adapter.quiet import quietly
from forward_pp.adapter.sparse_3ph import runpp_3ph
from forward_pp.adapter.start_voltages import (
    Voltages,
    engine_voltages,
    on_each_phase,
    set_as_results,
)
from forward_pp.adapter.tables import Columns, numbers
from forward_pp.runtime.cache import cache_if_possible

USUAL_TOLERANCE, LOOSEST_TOLERANCE = 1e-8, 1e-3  # `runpp`'s tolerance_mva
# The power flow's equations have a second, collapsed solution. One with a bus below the first of
# these is compared with the engine's. Where the engine has none, the second is the least believed.
SOUND_VM_PU, COLLAPSED_VM_PU = 0.8, 0.4
SAME_SOLUTION_PU = 0.02

Options = dict[str, Any]

# pandapower caches kernels too, and would raise on a full disk.
for _kernel in ("get_values", "set_elements_oos", "set_isolated_buses_oos"):
    if hasattr(auxiliary, _kernel):
        cache_if_possible(getattr(auxiliary, _kernel))


class SolvedNet(NamedTuple):
    """A working copy after pandapower's power flow, and what that found."""

    net: pandapowerNet
    load_flow: LoadFlow


class PowerFlow(NamedTuple):
    """Which of pandapower's power flows has the last word."""

    run_control: bool = False
    three_phase: bool = False

    @property
    def solver(self) -> str:
        return "runpp_3ph" if self.three_phase else "runpp"

    def solve(self, private: pandapowerNet, columns: Columns | None = None) -> SolvedNet:
        """Solve a copy of the net that has these columns."""
        work = working_copy(private, columns, self.run_control)
        converged = self.converges(work)
        return SolvedNet(work, Limits(work).judge(measure(work)) if converged else LoadFlow())

    def converges(self, work: pandapowerNet) -> bool:
        """Solve a working copy in place."""
        try:
            with quietly():
                if self.run_control:
                    run_controllers(work, _power_flow)
                else:
                    _power_flow(work, self.three_phase)
        except LoadflowNotConverged:
            return False
        except ForwardError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            if self.run_control and (controller := culprit(work, error)):
                raise InputError(f"{controller} raised {cause}") from error
            raise RefusalError(f"pandapower's {self.solver} refuses this net: {cause}") from error
        return True


BALANCED = PowerFlow()


def without_numba(work: pandapowerNet) -> None:
    """For a process that runs few power flows: pandapower compiles for longer than they all take.

    Without numba it picks another bus to stand for a busbar, which tells in voltage-dependent load.
    """
    shares = (numbers(work.load, name, 0.0) for name in work.load if str(name).startswith("const_"))
    if not any(share.any() for share in shares):
        work.user_pf_options.setdefault("numba", False)


def _power_flow(work: pandapowerNet, three_phase: bool = False) -> None:
    """Leave the upper solution in the net, or raise `LoadflowNotConverged`."""
    good_start = cache(partial(_balanced_voltages if three_phase else engine_voltages, work))
    for options in _attempts(work):
        from_engine = options.get("init") == "results"
        if from_engine:
            if not good_start():
                continue
            set_as_results(work, good_start())
        if not _attempt(work, options, _by_phase if three_phase else pp.runpp):
            continue
        vm_pu = mean_vm_pu(work)
        if from_engine or not (vm_pu < SOUND_VM_PU).any():
            return
        if expected := good_start():
            at_buses = expected.get(("bus_3ph", "_a"), expected["bus", ""])
            if not (np.abs(at_buses) - vm_pu > SAME_SOLUTION_PU).any():
                return
        elif not (vm_pu < COLLAPSED_VM_PU).any():
            return
    reset_results(work, "pf_3ph" if three_phase else "pf")
    work["converged"] = False
    raise LoadflowNotConverged


def _attempts(work: pandapowerNet) -> Iterator[Options]:
    own = work.user_pf_options
    rest = {key: value for key, value in own.items() if not key.startswith("init")}
    # The usual start solves a DC power flow, which divides by each line's reactance.
    starts = [own, *(rest | {"init": init, "max_iteration": 20} for init in ("flat", "results"))]
    if len(work.res_bus) and work._options["init_results"]:  # as before the controllers' last step
        starts.reverse()
    yield from starts
    floor = rounding_floor(work)
    for tolerance in (floor, 10 * floor):
        if own.get("tolerance_mva", USUAL_TOLERANCE) < tolerance <= LOOSEST_TOLERANCE:
            yield from (start | {"tolerance_mva": tolerance} for start in starts)


def _balanced_voltages(tried: pandapowerNet) -> Voltages:
    balanced = working_copy(tried)
    return on_each_phase(balanced) if BALANCED.converges(balanced) else {}


def _attempt(work: pandapowerNet, options: Options, run: Callable[[pandapowerNet], None]) -> bool:
    own, gens = work.user_pf_options, work.gen.index
    work.user_pf_options = options
    try:
        run(work)
    except (LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
        work.gen = work.gen.loc[gens]
        return False
    finally:
        work.user_pf_options = own
        _drop_matrices(work)
    return bool(np.isfinite(mean_vm_pu(work)).any())  # `runpp_3ph` reports success even if none is


def _by_phase(work: pandapowerNet) -> None:
    columns = work.trafo.columns
    try:
        runpp_3ph(work)
    finally:
        if work.get("_ppc0"):  # its matrices have a third of the base power
            first, last = work._pd2ppc_lookups["branch"].get("trafo", (0, 0))
            transformers = work._ppc0["branch"][first:last].copy()
            transformers[:, BR_STATUS] = 1
            work["_zero_admittance"] = 3 * branch_vectors(transformers, last - first)[0]
        work.trafo = work.trafo[columns]
        if work.user_pf_options.get("init") == "results":
            reset_results(work)  # the balanced ones were only the start


def rounding_floor(tried: pandapowerNet) -> float:
    """Return the tolerance below which rounding in the stiffest branch keeps `runpp` unsettled."""
    least = tried.get("_least_impedance")
    return float(f"1e{math.ceil(math.log10(np.finfo(float).eps / least))}") if least else 0.0


def _drop_matrices(tried: pandapowerNet) -> None:
    """They take more memory than the net. Keep the little that is read later."""
    matrices = tried.get("_ppc1") or tried.get("_ppc")
    if matrices and np.ndim(matrices["branch"]) == 2:  # or pandapower failed before it built them
        impedance = np.hypot(*matrices["branch"][:, [BR_R, BR_X]].real.T)
        tried["_least_impedance"] = impedance[impedance > 0].min(initial=1.0)
        tried["_dependence"] = dependence(matrices["bus"])
    tried.update(dict.fromkeys(MATRICES))
