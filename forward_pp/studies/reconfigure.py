"""Which points should be open?"""

import math
import time
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.grid import adapt
from forward_pp.adapter.profiles import profile_errors, read_profiles
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.adapter.three_phase.grid import adapt_three_phase
from forward_pp.answers.aims import Prices, as_prices, objective_errors, objective_of
from forward_pp.answers.over_time import best_over_time
from forward_pp.answers.snapshot import best_for_snapshot
from forward_pp.flow.options import option_errors
from forward_pp.flow.paper.weights import Weight, weight_errors
from forward_pp.flow.proofs.exact import import_scip
from forward_pp.result import Result
from forward_pp.search.optimise import Options


@preserve_warning_filters()
def reconfigure(
    net: pandapowerNet,
    *,
    objective: Prices = "loss",
    method: str = "refined",
    weight: Weight = "paper",
    max_operations: int | None = None,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    apply: bool = True,
    run_control: bool = False,
    three_phase: bool = False,
) -> Result:
    """Find the radial configuration with the least violation of limits, then the best objective.

    Args:
        net: Only its switch states, results and any controlled taps change, and only on success.
        objective: ``"loss"``; or ``"loading"``, ``"voltage"``, ``"saifi"``, ``"saidi"``, ``"ens"``
            or ``"operations"``, with the loss deciding between equals; or a dict of prices for any
            of these, whose sum is minimised, such as ``{"loss": 1000, "operations": 1}``.
        method: ``"forward"`` is the paper's algorithm alone, returned as it comes. ``"refined"``
            adds the search and the AC finish, and never makes a radial, supplied net worse.
            ``"exact"`` then has SCIP solve the lossless model (needs the ``exact`` extra).
        weight: The order in which FORWARD samples edges: ``"paper"``, ``"electrical"``, or a
            function of a candidate edge, as for `solve`.
        max_operations: The most switches and lines that may change state.
        profiles: Powers in MW and Mvar over time, such as ``{("load", "p_mw"): DataFrame of
            steps × loads}``. The one configuration that is best over them all is found.
        time_limit: Seconds after which to stop with the best so far. FORWARD and the two runs of
            `runpp` always finish.
        seed: Without a time limit, the same seed gives the same answer.
        apply: False leaves the net untouched; `Result.apply` can write the answer later.
        run_control: True makes every figure that of ``runpp(run_control=True)``, from the net's
            own tap positions, and writes back what the controllers set.
        three_phase: True keeps the phases apart, holds the limits on each, and makes every figure
            that of `runpp_3ph` (needs the ``three-phase`` extra, and zero-sequence data).

    Raises:
        ForwardError: The net or an option is not valid, or no configuration converges.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> net = pn.case33bw()
        >>> round(fp.reconfigure(net).loss_mw, 5)
        0.13955
        >>> net.line.index[~net.line.in_service].tolist()
        [6, 8, 13, 31, 36]

    References:
        J. Vendrell Gallart, R. Bent and S. Kia, "FORWARD: A Feasible Radial Reconfiguration
        Algorithm for Multi-Source Distribution Networks".
    """
    began = time.monotonic()
    errors = option_errors(
        method,
        seed,
        time_limit,
        max_operations,
        apply=apply,
        run_control=run_control,
        three_phase=three_phase,
    )
    errors += weight_errors(weight) + objective_errors(net, objective)
    if not errors and method != "refined" and as_prices(objective).keys() != {"loss"}:
        errors.append(
            f"method {method!r} knows only the loss, not objective={objective!r}: "
            "use method 'refined'"
        )
    if not errors and method == "forward" and max_operations is not None:
        errors.append("max_operations needs the search: use method 'refined' or 'exact'")
    if profiles is not None:
        errors += profile_errors(net, profiles)
    if not errors and three_phase:
        mixes = {
            "profiles": profiles is not None,
            "run_control": run_control,
            "method 'exact'": method == "exact",
        }
        errors += [
            f"three_phase does not work with {name}" for name, asked in mixes.items() if asked
        ]
    if not errors and method == "exact":
        import_scip()  # fail before the search rather than after it
    is_by_phase = three_phase is True or three_phase is np.True_
    grid = adapt_three_phase(net, errors) if is_by_phase else adapt(net, errors, run_control)

    deadline = _deadline(began, time_limit)
    options = Options(method, weight, max_operations, deadline, int(seed))
    if profiles is None:
        answer = best_for_snapshot(grid, options._replace(objective=objective_of(grid, objective)))
    else:
        series = read_profiles(grid, profiles)
        at_mean = working_copy(grid.net, series.mean().powers(0))
        answer = best_over_time(
            grid, series, options._replace(objective=objective_of(grid, objective, at_mean))
        )
    if apply:
        answer.write_to(net)
    return Result(answer)


def _deadline(began: float, time_limit: float | None) -> float:
    """Keep time for the closing `runpp`, going by the opening one.

    In a new process that one also compiles, so the search is left a share whatever it took.
    """
    if time_limit is None:
        return math.inf
    now = time.monotonic()
    return now + max(time_limit - 2 * (now - began), time_limit / 4)
