"""A result for other programs: as a JSON record, and its tables as CSV."""

import json
import math
import re
from pathlib import Path
from typing import Any

import pandas as pd

from forward_pp.explain.dispatch import Dispatch
from forward_pp.explain.findings import shortened
from forward_pp.result import Result, answer_of
from forward_pp.studies.reliability import Reliability

NUMBERS = (
    *("loss_mw", "initial_loss_mw", "min_vm_pu", "max_loading_percent", "unserved_mw"),
    *("model_cost_mw", "model_bound_mw", "max_unbalance_percent"),
)
INDICES = ("saifi", "saidi_h", "caidi_h", "ens_mwh")
# The columns that hold users' text, and those that may quote it.
NAMES, MESSAGES = (
    ["name", "location", "binding_case"],
    ["warning", "findings", "notes", "binding_limit", "error"],
)
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(r"\s*([=+\-@'.$€£(#\d]|(true|false)\s*$)|[\t\r\n]", re.IGNORECASE)


def as_record(result: Result) -> dict[str, Any]:
    numbers = {name: getattr(result, name) for name in NUMBERS}
    answer = answer_of(result)
    if dispatch := answer.dispatch:
        numbers["initial_objective"], numbers["objective"] = dispatch.initial_cost, dispatch.cost
    elif answer.search or not answer.task.objective.counts_only_operations:
        numbers["initial_objective"], numbers["objective"] = answer.objective_values
    return {
        **_or_none(numbers),
        "feasible": result.feasible,
        "proved_optimal": result.proved_optimal,
        "operations": as_rows(result.operations.reset_index()),
        "violations": as_rows(result.violations),
        "unserved": as_rows(result.unserved.reset_index()),
        "stages": as_rows(result.stages.drop(columns="seconds").reset_index()),
        "notes": list(result.notes),
        "unchecked": list(result.unchecked),
        "curtailed": as_rows(result.curtailed),
        "feeders": as_rows(result.feeders.reset_index()),
        "side_effects": [one.text for one in answer.findings if one.kind == "side_effect"],
        "findings": as_rows(result.findings),
        **_or_none({name: getattr(result, name) for name in ("loss_bound_mw", "optimality_gap")}),
        **(_dispatch_record(dispatch) if dispatch else {}),
        **({"isolation_points": as_rows(result.isolation_points)} if answer.restoration else {}),
    }


def _dispatch_record(dispatch: Dispatch) -> dict[str, Any]:
    costs = ("cost", "initial_cost", "cost_without_switching")
    prices = pd.DataFrame({"bus": dispatch.undispatched.bus.index, "price": dispatch.prices})
    return {
        **_or_none({name: getattr(dispatch, name) for name in costs}),
        "set_points": as_rows(dispatch.set_points),
        "prices": as_rows(prices),
    }


def _or_none(numbers: dict[str, float]) -> dict[str, float | None]:
    """NaN becomes None, as JSON has no word for it."""
    return {name: value if math.isfinite(value) else None for name, value in numbers.items()}


def plan_with_findings(result: Result) -> pd.DataFrame:
    """A finding goes beside the first step that it is about, or else beside the first of all."""
    plan = result.operations.assign(findings="")
    for one in shortened(answer_of(result).findings) if len(plan) else ():
        plan.loc[min(one.steps, default=1), "findings"] += f"{one.text} "
    return plan.assign(findings=[text.strip() for text in plan["findings"]])


def reliability_record(found: Reliability) -> dict[str, Any]:
    [indices] = as_rows(pd.DataFrame([{name: getattr(found, name) for name in INDICES}]))
    return {**indices, "loads": as_rows(found.loads.reset_index()), "notes": list(found.notes)}


def as_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return json.loads(table.to_json(orient="records", double_precision=15))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """A leading apostrophe keeps a name text, and a byte-order mark tells Excel the encoding."""
    texts = {name: table[name].map(_as_one_cell) for name in table.columns.intersection(MESSAGES)}
    texts |= {name: table[name].map(_as_text) for name in table.columns.intersection(NAMES)}
    table.assign(**texts).to_csv(path, encoding="utf-8-sig")


def _as_text(cell: str) -> str:
    return _as_one_cell(f"'{cell}" if _NOT_TEXT.match(cell) else cell)


def _as_one_cell(text: str) -> str:
    """Where the list separator is a semicolon or a tab, a new cell would begin after one."""
    return re.sub(r"([;\t\r\n]\s*)(?=[=+\-@])", r"\1'", text) if isinstance(text, str) else text
