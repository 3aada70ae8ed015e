"""Which points should be open?"""

from typing import Any

from pandapower.auxiliary import pandapowerNet

from forward_pp.pipeline.reconfiguration import certified
from forward_pp.pipeline.task import read
from forward_pp.result import Result, as_result
from forward_pp.studies import study


@study
def reconfigure(net: pandapowerNet, **options: Any) -> Result:
    """Find the radial configuration that meets the limits and has the best objective.

    Configurations rank by violation, then by objective, then by loss, and then by number of
    operations. The violation is the sum of each bus's p.u. outside its band and each overload as a
    fraction of its rating. Objective values within a millionth of each other count as equal. A
    radial, fully supplied net never gets a worse objective, unless that reduces a violation.

    Args:
        net: Only its switch states, results and controlled values change, and only on success.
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

    Tap control:
        These rules apply to every study with `run_control=True`.

        - Whatever the controllers set is written to the net, as pandapower would write it. With
          profiles, those are the values for the powers in the net. The controller objects do not
          change. `runopp`, and pictures without a result, keep the taps fixed.
        - The search does not simulate a subclass of pandapower's tap controllers, a tabular tap, a
          tap at a star point, a transformer that is energised from one side only, or a continuous
          controller of several transformers. pandapower runs these on about 25 of the best
          candidates, and a note says so.
        - The second check of a plan, which carries the taps from step to step, covers every load
          case, or only the extreme ones if it would take more than 100 power flows. The rows of a
          study that returns a table do not get this check.
        - A controller does nothing while its bus or element is without supply, or its plant has
          tripped. A controller of several plants continues with those that have supply. Values
          that it sets at an unsupplied element, or that are not numbers, are discarded.
        - If your own class measures one bus and acts at another, keep the measured bus in an
          attribute whose name ends in `bus`. It is then not called while that bus has no supply.
        - Each power flow has its own copy of the controllers. The copies share their data sources,
          and any table of more than 10,000 values.
        - It is an error if the controllers do not settle in the initial configuration, or if one
          raises an exception. Any other configuration in which they do not settle is treated as
          not converging.

    More than 24 load cases:
        1. The loss is evaluated on eight cases that reproduce the mean of all cases and their four
           main directions of variation.
        2. The limits are enforced in the cases of highest and lowest net demand, and in the case
           where the initial configuration violates them most.
        3. forward-pp's own power flow solves the answer, and each step of its plan, in every case.
           If the worst violation is in a new case, that case is added and the search is repeated,
           up to four searches in all.
        4. pandapower solves all those cases, and those with the lowest voltage, highest voltage
           and highest loading. The mean loss uses pandapower's results for them, and forward-pp's
           for the rest.

        A radial, supplied net keeps its configuration unless the answer has less violation summed
        over all cases, or the same violation and a lower mean loss.

    Three phases:
        The search models a delta load as it would be at balanced voltages, and passes no zero
        sequence through a transformer. If it differs from `runpp_3ph` by more than 1 % in loss or
        loading, by more than 0.002 p.u. in voltage, or on whether the limits are met, `runpp_3ph`
        chooses among five runners-up, and a note says so.

        `runpp_3ph` ignores `g0_us_per_km`, the effect of temperature on `r0_ohm_per_km`, and the
        limits and capability curves of sgens. A line without length or impedance needs no
        zero-sequence data. The study clears the net's balanced results, because they belong to the
        old switch states, but a later balanced study does not clear the three-phase results.

    Time for the proof:
        The bound rises in rounds, each of which takes about three times as long as the last.
        Limits that force the loss up, and loops that stay closed, make the proof slower. A line or
        transformer without resistance can keep the bound from rising at all.

        While no configuration is known to meet the limits, the proof looks for one, and a note
        says so if it rules them all out. That can take very long, so without a `time_limit`,
        `method="exact"` gives it up after the work of about a hundred power flows.

    References:
        J. Vendrell Gallart, R. Bent and S. Kia, "FORWARD: A Feasible Radial Reconfiguration
        Algorithm for Multi-Source Distribution Networks".
    """
    return as_result(certified(read(net, **options)), net, options["apply"])
