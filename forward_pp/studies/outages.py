"""After a fault, who can be supplied again, and how? And how is a section switched out?"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp._words import as_text
from forward_pp.adapter.checks import amount_errors
from forward_pp.explain.outage import STEPS_UNCHECKED
from forward_pp.model.isolation import Outage
from forward_pp.pipeline.answer import Answer
from forward_pp.pipeline.outages import broken_once_isolated, restored
from forward_pp.pipeline.restoration import Restorer
from forward_pp.pipeline.sweep import Row, Scenario, answered, row_of, sweep
from forward_pp.pipeline.task import read
from forward_pp.result import Result, as_result
from forward_pp.studies import study
from forward_pp.studies.elements import Chosen, Selection, each_of, named_together

COLUMNS = {
    **dict.fromkeys(("load_lost_mw", "load_restored_mw", "unserved_mw"), float),
    **dict.fromkeys(("operations", "isolating_operations"), "Int64"),
    "binding_limit": object,
    "feasible": "boolean",
    **dict.fromkeys(("loss_mw", "min_vm_pu", "max_loading_percent"), float),
    **dict.fromkeys(("error", "unchecked", "notes"), object),
    **dict.fromkeys(("load_tripped_mw", "curtailed_mw"), float),
    "confirmed": bool,
    "max_unserved_mw": float,
    "broken_once_isolated": object,
}
WORST = {"unserved_mw": 1, "min_vm_pu": -1, "max_loading_percent": 1, "curtailed_mw": 1}


@study
def restore(
    net: pandapowerNet,
    lines: Selection = (),
    trafos: Selection = (),
    *,
    trafos3w: Selection = (),
    buses: Selection = (),
    **options: Any,
) -> Result:
    """Isolate faults at the nearest switches, and restore as much load as the limits allow.

    Each load counts as its power times its `priority`, which is 1 by default. Among plans that
    restore the same load, the `objective` decides: by default the fewest operations, then the
    lowest loss. The net's N-1 limits apply, if it has any. [The manual](faults.md) introduces the
    study, and the detailed rules follow the example below.

    Args:
        net: The net before the fault, or as it is now, with the tripped breaker open or the
            element out of service. The plan starts from the tripped state either way.
        lines: The faulted lines, by their indices in `net.line` or by their names. A row with
            `parallel` above 1 fails as a whole.
        trafos: The same for the transformers in `net.trafo`.
        trafos3w: The same for the three-winding transformers in `net.trafo3w`.
        buses: The same for faulted busbars or stations.
        **options: Those that [the studies share](options.md).

    Returns:
        The final state, with the generators reconnected and curtailed as `Result.curtailed` lists.

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> result = fp.restore(pn.case33bw(), lines=[14])
        >>> result.unserved_mw
        0.0
        >>> result.operations[["action", "element_index"]].values.tolist()
        [['open', 14], ['close', 35]]

    Isolation:
        - The faulted section reaches to the nearest switches of any kind, and no later step
          touches it.
        - A disconnector opens only when it is dead. If the trip has not de-energised it, the
          nearest breaker behind it opens first and closes again afterwards. The step has a warning
          if there is no such breaker.
        - Of several breakers in a bay, the one nearest to the cable or transformer trips. Any
          switch at a feeder's head stands for its breaker.
        - Where the net has no switch to open, `in_service` stands in for the breaker: on a line
          that switches that way, on a transformer without any switch, and at a feeder's head. Such
          a breaker opens only if that can keep a customer supplied.
        - A slack at a faulted bus has no switch, so you must disconnect it upstream.
        - If the tripped breaker must stay open but is closed in your net, a step confirms that it
          is open.
        - `max_operations` counts the isolating steps, but not the reclosing.

    Restoration:
        - A limit that was violated before the fault may stay violated, but on no element by more
          than before. `feasible` is then False.
        - Loops that were closed before the fault stay closed.
        - The plan may close the breaker of a standby transformer, but not to run it in parallel
          with another.
        - Customers whom the fault did not affect keep their supply, whatever the priorities,
          unless the isolation itself violates a limit.
        - A load with priority 0 is restored only if there is capacity left. Results are in plain
          MW, without the priorities.
        - The `objective` is measured in the final state, and no generator is curtailed for it.
        - The search is a heuristic, so a very long plan may not be the shortest. Above 1,000
          buses, it covers the fault's own supply area, the areas one tie away, and further areas
          up to 1,000 buses. With three phases or another objective, it covers the whole net.

    From the live state:
        - `initial_loss_mw` and the existing violations are those of the state that you pass.
        - The open breaker beside the de-energised area, or the open switch at its feeder's head,
          is assumed to have tripped. A circuit breaker or fuse is preferred to a switch that only
          stands for one, such as a load-break switch at a reserve supply. Among several, the one
          with which the grid would have run best is chosen.
        - A bus that is out of service is isolated at its switches.
        - If the element is already isolated, the de-energised areas beside it are assumed to be
          cut off by it. Areas behind a locked switch, and an earlier outage's section, stay dead.
        - The net remembers a faulted line until it is back in service, and an isolated section's
          buses until they have supply. pandapower's files do not keep this, so use `lock=True`.

    Remote switches:
        - If the switches differ in `switching_h`, the plan has up to three early stages. Generators
          that such a stage leaves without supply stay off until the last step.
        - The early stages are left out if they exceed `max_operations`, if the objective has a
          price for operations, if they make more steps need care, or if pandapower has to overrule
          the search.
        - A breaker that is not in the net takes as long as its stage.
        - The customer-minutes in the notes are based on `net.load["customers"]`.

    Generators and load cases:
        - Every `sgen`, `asymmetric_sgen`, `storage` and `gen` other than a slack trips when its
          bus loses supply. The limits must be met both before and after they reconnect.
        - Generators between the breaker and the fault get their supply back once the fault is
          isolated. They are assumed to be running again when the first tie closes.
        - A section with generators but no load is not restored for their sake.
        - `curtailed_mw` is a magnitude, also for storage that discharges.
        - With `profiles`, each generator gets one `share` for all load cases. Load is reported at
          its mean, and generation at each generator's peak.
    """
    chosen = named_together(net, lines, trafos, trafos3w, buses)
    restorer, outages = _read(net, chosen, {**options, "may_return": chosen.rows})
    return as_result(restored(restorer, Outage.together(outages)), net, options["apply"])


@study
def isolate(
    net: pandapowerNet,
    lines: Selection = (),
    trafos: Selection = (),
    *,
    trafos3w: Selection = (),
    buses: Selection = (),
    **options: Any,
) -> Result:
    """Switch out lines, transformers or buses for work, and keep other customers supplied.

    The plan transfers the load first, and then opens the nearest switches around the section. It
    keeps as much load supplied as the limits allow, by priority, with the fewest operations.
    `Result.notes` says which customers lose supply, and why. Name the elements as for `restore`.

    If a tie cannot close first, because of a phase shift or the loop current, the study looks for
    another that keeps as much load supplied. It tries up to eight plans. No generator trips, and
    their buses stay supplied, but they are curtailed where a customer or a limit needs it.

    Earthing is not modelled. Disconnect the generators in the section before the work begins.

    Args:
        net: The net as it is before the work.
        **options: Those that [the studies share](options.md).

    Examples:
        >>> import forward_pp as fp
        >>> import pandapower.networks as pn
        >>> plan = fp.isolate(pn.case33bw(), lines=[14]).operations
        >>> plan[["action", "element_index", "interrupted_mw"]].values.tolist()
        [['close', 35, 0.0], ['open', 14, 0.0]]
    """
    chosen = named_together(net, lines, trafos, trafos3w, buses)
    restorer, outages = _read(net, chosen, {**options, "may_return": chosen.rows}, planned=True)
    return as_result(restored(restorer, Outage.together(outages)), net, options["apply"])


@study
def outage_study(
    net: pandapowerNet, *, element: str = "line", index: Selection | None = None, **options: Any
) -> pd.DataFrame:
    """Run `restore` for a fault on each element in turn. The net is not changed.

    Args:
        net: The net before any fault.
        element: "line", "trafo", "trafo3w" or "bus".
        index: The indices or names of the elements to study; all of them by default. For "trafo"
            the three-winding transformers come last, under labels such as "trafo3w 0", which
            `index` also accepts.
        **options: Those that [the studies share](options.md).

    Returns:
        A row for each element, with these columns.

            | Column | Meaning |
            |---|---|
            | `name`, `element_type`, `element_index` | The faulted element |
            | `load_tripped_mw` | The load that the protection cuts off; at least `load_lost_mw` |
            | `load_lost_mw` | The load that has lost supply once the fault is isolated |
            | `load_restored_mw` | The part that is restored, less any load shed; can be negative |
            | `unserved_mw` | The part that stays without supply |
            | `binding_limit` | Why it does: see below |
            | `operations` | The number of steps, without the reclosing |
            | `isolating_operations` | Those among them that first isolate the fault |
            | `curtailed_mw` | The generation and storage that is curtailed |
            | `feasible`, `loss_mw`, `min_vm_pu`, `max_loading_percent` | For the final state |
            | `unchecked`, `notes` | As in a `Result`, as text, without the notes on steps |
            | `error` | Empty, unless this outage could not be calculated |
            | `confirmed` | Whether the values are from `runpp` or forward-pp's own power flow |
            | `max_unserved_mw` | The peak of `unserved_mw`; other loads are the cases' means |
            | `broken_once_isolated` | The fault's worst violation, until the plan relieves it |

            `binding_limit` names the limit that restoring more load would violate most, with the
            value that it would reach. It can also name the faulted section itself, a switch or
            line that may not close, or "no other supply". `runpp` confirms the worst rows and a
            sample, and every row if it disagrees on one.

    Examples:
        >>> import forward_pp as fp
        >>> outages = fp.outage_study(fp.cases.ieee18())
        >>> print(*outages.loc[5, ["load_lost_mw", "unserved_mw", "binding_limit"]])
        0.4 0.4 no other supply
    """
    restorer, outages = _read(net, chosen := each_of(net, element, index), options)
    task, elements = restorer.task, chosen.table(restorer.task.grid.net)
    runs = (partial(restored, restorer, one) for one in outages)
    scenarios = [Scenario(task, partial(answered, run, _row)) for run in runs]
    order = restorer.order(outages)
    table = sweep(
        task, elements.index, scenarios.__getitem__, COLUMNS, WORST, options["n_jobs"], order
    )
    last = [table.pop(name) for name in ("max_unserved_mw", "broken_once_isolated")]
    return pd.concat([elements.pop("name"), table, elements, *last], axis=1)


def _read(
    net: pandapowerNet, chosen: Chosen, options: Mapping[str, Any], planned: bool = False
) -> tuple[Restorer, list[Outage]]:
    errors = [*chosen.errors, *amount_errors(net, "load", "priority", 1.0)]
    errors += amount_errors(net, "switch", "switching_h", 1.0)
    task = read(net, errors, in_outage=True, **options)
    return Restorer(task, planned), chosen.outages(task.grid)


def _row(answer: Answer) -> Row:
    found = answer.restoration
    assert found
    restorer = found.restorer
    tripped_mw = restorer.protection.cleared(found.outage)[0] + restorer.load_mw(
        answer.grid.cut_off
    )
    lost_mw, unserved_mw = restorer.load_mw(~found.unaffected), restorer.load_mw(~found.supplied)
    peak_mw, cases = unserved_mw, answer.task.cases
    if unserved_mw and cases.series:
        peak_mw = cases.most_load_mw((restorer.supplied & ~found.supplied)[None])[0]
    row, isolating = row_of(answer), len(found.legs[0].isolating)
    if answer.operations > isolating + 1:
        row["notes"] += f" {STEPS_UNCHECKED}"
    return row | {
        "load_lost_mw": lost_mw,
        "load_restored_mw": lost_mw - unserved_mw,
        "unserved_mw": unserved_mw,
        "max_unserved_mw": peak_mw,
        "broken_once_isolated": as_text(broken_once_isolated(found, answer.task.confirms)),
        "isolating_operations": isolating,
        "binding_limit": as_text(found.causes[0].obstacle) if found.causes else "",
        "load_tripped_mw": max(tripped_mw, lost_mw),
        "curtailed_mw": float(restorer.generation_mw @ (1 - found.final_fractions)),
    }
