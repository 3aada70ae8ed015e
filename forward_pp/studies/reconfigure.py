"""Which points should be open?"""

from typing import Any

from pandapower.auxiliary import pandapowerNet

from forward_pp.pipeline.reconfiguration import certified
from forward_pp.pipeline.task import read
from forward_pp.result import Result, as_result
from forward_pp.studies import study


@study
def reconfigure(net: pandapowerNet, **options: Any) -> Result:
    """Find the radial configuration with the least violation of limits, then the best objective.

    Args:
        net: Only its switch states, results and any controlled taps change, and only on success.
        **options: Those that [the studies share](options.md).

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
    return as_result(certified(read(net, **options)), net, options["apply"])
