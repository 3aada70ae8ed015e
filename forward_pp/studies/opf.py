"""Which points should be open, and how should generation be dispatched, for the least cost?"""

from typing import Any

from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import raise_all
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.opf.checks import opf_errors, opf_option_errors, with_plain_dtypes
from forward_pp.adapter.opf.dispatch import first_guesses
from forward_pp.options import NOT_FOR_OPF, defaults_of, option_errors
from forward_pp.pipeline.dispatch import OpfStudy
from forward_pp.pipeline.task import read
from forward_pp.result import Result, as_result
from forward_pp.studies import study


@study
def runopp(net: pandapowerNet, **opf_options: Any) -> Result:
    """Choose the open points and the dispatch that together cost the least, within the limits.

    A search finds the cheapest configurations, pandapower's OPF solves the best of them, and
    `runpp` checks the dispatch. The result is not proved optimal. If the net is radial and
    supplied, the result costs no more than an OPF at its present open points, unless that OPF is
    outside the limits. [The manual](opf.md) introduces the study.

    Args:
        net: A net with costs, controllable elements and limits, as for `pandapower.runopp`. On
            success it has the new `switch.closed` or `line.in_service`, the OPF's result tables,
            `res_cost` and `OPF_converged`. No other input changes. The dispatch is in `res_sgen`,
            `res_gen`, `res_load`, `res_storage` and `res_dcline`.
        **opf_options: Those of `pandapower.runopp`, such as ``PDIPM_MAX_IT=300``. A name that it
            does not know is an error.

    Returns:
        A result whose values all come from `runpp` at the final dispatch, including
            `initial_loss_mw` and each step of the plan.

    Raises:
        ForwardError: An option is invalid, the costs are missing or invalid, the net has no power
            flow solution, or no OPF converges. The error says which, and the net is unchanged.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower as pp
        >>> import pandapower.networks as pn
        >>> net = pn.case33bw()  # its slack charges 20 for each MW
        >>> limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0}
        >>> solar = pp.create_sgen(net, 17, p_mw=0, controllable=True, **limits)
        >>> result = fp.runopp(net)
        >>> print(net.OPF_converged, round(net.res_sgen.p_mw[solar], 3), round(net.res_cost, 1))
        True 1.0 56.1

    The result in detail:
        - The summary gives each slack's active power before and after, and up to 40 set points.
          Binding limits are findings of the kind `binding_limit`. The report's map shows the nodal
          prices, which apply at the new open points.
        - The notes name the limits that were tightened for the OPF, and those that stay violated.
        - If the dispatch cannot be set before step 1, a note names a later step at which `runpp`
          finds the limits met as well as in the initial and the final state, if there is one.
        - `Result.curtailed` lists the generators, loads and storage that the limits restrict. Its
          `p_mw` is what costs alone would choose, so a unit that is merely too expensive is not
          listed, nor is one without a power limit of its own. `share` and `switching_share` are
          `allowed_mw / p_mw`, and negative where the limits reverse a unit's power.
        - With `apply=False`, the result has the cost and the set points only as text. The command's
          `--json` has them as data, and there `objective` and `initial_objective` equal `cost` and
          `initial_cost`.
        - `Result.apply(other)` sets only the switches, and runs `runpp` with that net's own powers.
        - A `time_limit` ends the search, but the OPF still solves the initial configuration and
          the best one found.
        - A configuration replaces the best so far on cost only if it saves more than 0.005 %.

    Differences from pandapower:
        | In the net | `pp.runopp` | `fp.runopp` |
        |---|---|---|
        | No costs | Minimises generation | Refuses the net |
        | `ext_grid.controllable` is NaN, as in SimBench | Raises an error | Takes it as False |
        | A cost on a fixed, out-of-service or unsupplied unit | May charge another | Omits it |
        | Closed switches join buses with different voltage limits | Uses one bus's | Enforces all |
        | A gen's `min_vm_pu` or `max_vm_pu` is NaN | Drops its bus's limit | Enforces it |
        | `asymmetric_load`, `asymmetric_sgen` | Omits them | Sums their phases, as `runpp` does |
        | An xward | Optimises its inner voltage | Keeps its `vm_pu` |
        | Nullable or object dtypes in costs and limits | May raise an error | Reads numbers |

        - Behind phase-shifting transformers, pandapower's `init="flat"` and `"pf"` often fail, and
          3.4.0 starts flat for `"results"`. `fp.runopp` starts from a solved power flow on every
          version.
        - If `ext_grid` is not indexed 0, 1, …, pandapower raises an error or uses another slack's
          voltage. `fp.runopp` uses each slack's own.
        - pandapower puts voltage limits on the node behind an open switch or at a bus out of
          service, and on a `trafo3w`'s star point. `fp.runopp` does not.
        - pandapower rates a branch's current at the bus voltage, and a line's at its first bus.
          `fp.runopp` rates each end as `runpp` does. This matters for a transformer whose rated
          voltages differ from its buses', a line between different voltage levels, and
          `trafo_loading="power"`.
        - pandapower ignores `switch.in_ka`. `fp.runopp` enforces it wherever `runpp` gives the
          switch's current: at a line, at a `trafo`, and between buses if `z_ohm` is above 0.
        - With small costs, or powers far below `sn_mva` as in a low-voltage grid, pandapower stops
          short of the optimum or diverges. `fp.runopp` scales the solver's base power, and its
          tolerances unless you give them.

    Rules kept from pandapower:
        - If the net has any `pwl_cost`, the OPF drops the constant and reactive terms of
          `poly_cost`, and refuses quadratic ones.
        - For a load, a storage or a dcline, it reverses the sign of the constant and quadratic
          terms, and misplaces the segments of a `pwl_cost`.
        - It assumes that the prices of a `pwl_cost` rise. The search reads all costs as the OPF
          does, and the notes say when that matters.
        - It takes an impedance's `sn_mva` as its rating.
        - It enforces a rating only where `max_loading_percent` is set, and ignores the voltage
          dependence of loads and all `user_pf_options` except `trafo_loading`. The notes say when
          these matter.

    If the solver fails:
        - If an OPF does not converge although the search meets the limits, it runs again from the
          search's dispatch, without the ratings that are less than 98 % used there. `runpp` still
          checks every rating, and any that it finds violated is put back.
        - If no OPF converges with the ratings and xwards as described above, pandapower's own
          treatment is tried, so that the result can show what is violated.
    """
    options = {name: opf_options.pop(name) for name in defaults_of("runopp")}
    refused = [name for name in NOT_FOR_OPF if name in opf_options]
    errors = [f"runopp does not work with {name}: {NOT_FOR_OPF[name]}" for name in refused]
    errors += opf_option_errors(
        {name: opf_options[name] for name in opf_options if name not in refused}
    )
    raise_all([*option_errors(**options), *errors, *(net_errors(net) or opf_errors(net))])
    plain = with_plain_dtypes(net)
    guesses = first_guesses(plain)
    task = read(working_copy(plain, guesses[0]), **options)
    return as_result(OpfStudy(task, plain, guesses, opf_options).run(), net, options["apply"])
