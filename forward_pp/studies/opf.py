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
    """Choose the open points and the dispatch that together cost the least, inside the limits.

    The search works on the costs themselves. pandapower's OPF then prices its best configurations,
    and `runpp` checks the dispatch. The answer is not proved the best. It costs no more than the
    OPF of a radial, supplied net as given, unless that one is outside the limits.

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
