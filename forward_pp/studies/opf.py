"""Which points should be open, and how should generation be dispatched, for the least cost?"""

from typing import Any

from pandapower.auxiliary import pandapowerNet

from forward_pp._errors import raise_all
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import working_copy
from forward_pp.adapter.grid import adapt
from forward_pp.adapter.opf.checks import opf_errors, opf_option_errors, with_plain_dtypes
from forward_pp.adapter.opf.dispatch import first_guesses
from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.adapter.states import write_back
from forward_pp.pipeline.dispatch import AlternatingOpf
from forward_pp.result import Result


@preserve_warning_filters()
def runopp(net: pandapowerNet, **opf_options: Any) -> Result:
    """Choose open points and dispatch together: reconfigure and run pandapower's OPF in turn.

    Each OPF starts from a solved power flow, and the rounds go on while the cost falls. The answer
    is a local optimum. It costs no more than the OPF of a radial, supplied net as given, unless
    `runpp` finds that one outside the limits.

    Args:
        net: With costs, controllable elements and limits as for `pandapower.runopp`. On success it
            has the new `switch.closed` or `line.in_service`, and the OPF's result tables,
            `res_cost` and `OPF_converged`. The dispatch is in `res_sgen`, `res_gen` and so on: no
            set point changes.
        **opf_options: Those of `pandapower.runopp`, such as ``PDIPM_MAX_IT=300``.

    Returns:
        Its figures, `initial_loss_mw` and the plan's too, are `runpp`'s at the final dispatch.

    Raises:
        ForwardError: The net has no costs, it or an option is not valid, or no OPF converges. The
            net is then as it was.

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
    """
    errors = net_errors(net) or [*opf_errors(net)]
    raise_all([*opf_option_errors(opf_options), *errors])
    plain = with_plain_dtypes(net)
    guesses = first_guesses(plain)
    rounds = AlternatingOpf(adapt(working_copy(plain, guesses[0])), plain, guesses, opf_options)
    best = rounds.find_best()
    answer = rounds.answer(best)
    write_back(net, best.solved, rounds.columns(best.states))
    return Result(answer)
