"""What the command does with its arguments: read, study, write, report."""

import json
import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from forward_pp import cases
from forward_pp._errors import InputError, import_extra, raise_all
from forward_pp.adapter.checks import net_errors
from forward_pp.adapter.copies import private_copy
from forward_pp.adapter.limits import EMERGENCY
from forward_pp.adapter.runpp import without_numba
from forward_pp.adapter.states import locking
from forward_pp.adapter.tables import names
from forward_pp.command.export import (
    as_record,
    as_rows,
    plan_with_findings,
    reliability_record,
    write_csv,
)
from forward_pp.explain.findings import BROKEN, CRITICAL, WARNING, shortened
from forward_pp.explain.hosting import ALREADY_BROKEN, STILL_BROKEN
from forward_pp.files import (
    NET_SUFFIXES,
    check_writable,
    read_net,
    read_profiles,
    replacing,
    write_net,
)
from forward_pp.files.writing import REPORT_SUFFIXES
from forward_pp.options import OUTAGE_TABLES, STUDIES
from forward_pp.pipeline.interruptions import BROKEN_AFTER
from forward_pp.result import Result, answer_of
from forward_pp.studies.hosting import hosting_capacity
from forward_pp.studies.opf import runopp
from forward_pp.studies.outages import isolate, outage_study, restore
from forward_pp.studies.placement import place_switches
from forward_pp.studies.reconfigure import reconfigure
from forward_pp.studies.reliability import Reliability, reliability
from forward_pp.studies.switch_to import switch_to
from forward_pp.studies.trade_off import trade_off
from forward_pp.views.summary import curtailed_as_text, plan_as_text
from forward_pp.views.tables import (
    hosting_as_text,
    outages_as_text,
    placement_as_text,
    trade_off_as_text,
)

CASES = {"ieee13": cases.ieee13, "ieee18": cases.ieee18, "ieee33": cases.ieee33}
SUFFIXES = {
    "output": NET_SUFFIXES,
    "plan": (".csv",),
    "report": REPORT_SUFFIXES,
    "plot": (".png", ".svg", ".pdf"),
}
LIMITS = {
    flag: tables for limit, (tables, (column, *_)) in EMERGENCY.items() for flag in (limit, column)
}


def run(arguments: Namespace, warn: Callable[[str], None]) -> bool:
    """Carry the command out, and say whether the limits are met."""
    for option, suffixes in SUFFIXES.items():
        if (path := vars(arguments).get(option)) is not None:
            check_writable(
                path, (".csv",) if arguments.is_table and option == "output" else suffixes
            )
    if vars(arguments).get("plot"):
        import_extra("matplotlib", "plot", "--plot")
    elif vars(arguments).get("color_by"):
        raise InputError("--color-by sets the colours of the map, so it needs --plot")
    if arguments.is_table:
        return _run_table(arguments, warn)
    net = _load(arguments.net)
    result = _study(_to_study(net, arguments), arguments, warn)
    _write_files(net, result, arguments)
    if arguments.json:
        print(json.dumps(as_record(result), indent=2))
    else:
        tables = plan_as_text(answer_of(result)), curtailed_as_text(answer_of(result))
        print(result, *filter(None, tables), sep="\n\n")
    # The CSV of an empty plan has no row for a finding, and one more row would read as a step.
    is_csv_empty = arguments.plan and result.operations.empty
    for finding in shortened(answer_of(result).findings):
        needs_care = finding.is_note and (finding.steps or finding.severity == CRITICAL)
        if needs_care or (is_csv_empty and finding.severity in (CRITICAL, WARNING)):
            warn(finding.text)
    return result.feasible


def _objective(text: str) -> str | dict[str, float]:
    if "=" not in text:
        return text.strip()
    try:
        pairs = [
            (name.strip(), float(price))
            for name, price in (pair.split("=") for pair in text.split(","))
        ]
    except ValueError:
        raise InputError(
            f"--objective {text}: write each price as NAME=NUMBER, such as loss=1000,operations=1"
        ) from None
    if len(dict(pairs)) < len(pairs):
        raise InputError(
            f"--objective {text}: an objective is listed more than once. Give each one price"
        )
    return dict(pairs)


def _opf_option(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--opf-option {text}: write it as NAME=VALUE, such as PDIPM_MAX_IT=300")
    try:
        return name, json.loads(value.lower())
    except ValueError:  # a word, such as flat
        return name, value


def _options(arguments: Namespace) -> dict[str, Any]:
    """Return the study's options that the command line gives."""
    names, _ = STUDIES[arguments.study]
    options = {name: value for name in names if (value := vars(arguments).get(name)) is not None}
    if options.get("n_jobs") == 0:
        raise InputError("--jobs must be a number of processes, or -1 for every core, not 0")
    if options.get("max_operations") == "any":
        options["max_operations"] = None
    for name, parse in (("objective", _objective), ("profiles", read_profiles)):
        if name in options:
            options[name] = parse(options[name])
    return options


def _run_table(arguments: Namespace, warn: Callable[[str], None]) -> bool:
    net, options = _to_study(_load(arguments.net), arguments), _options(arguments)
    found, text, holds = _tabled(net, arguments, options, warn)
    record: object
    if isinstance(found, Reliability):
        table, record = found.loads, reliability_record(found)
    else:
        table, record = found, as_rows(found.reset_index())
    with ExitStack() as files:
        if arguments.output is not None:
            write_csv(table, files.enter_context(replacing(arguments.output)))
        if picture := vars(arguments).get("plot"):
            from forward_pp.pictures import save_picture

            save_picture(net, found, files.enter_context(replacing(picture)))
        if report := vars(arguments).get("report"):
            from forward_pp.views.report.outage_page import write_outage_report

            write_outage_report(net, table, report, **options)
    print(json.dumps(record, indent=2) if arguments.json else text)
    return holds


def _tabled(
    net: pandapowerNet, arguments: Namespace, options: dict[str, Any], warn: Callable[[str], None]
) -> tuple[pd.DataFrame | Reliability, str, bool]:
    """Return the study's result, its text, and whether the limits are met."""
    if arguments.command == "reliability":
        if not arguments.limits and any(vars(arguments)[name] is not None for name in LIMITS):
            raise InputError(
                "reliability uses voltage and loading limits only with --limits. Add --limits, or "
                "leave out the flags that set a limit"
            )
        found = reliability(net, limits=arguments.limits, **options)
        return found, str(found), not any(one.startswith(BROKEN_AFTER) for one in found.notes)
    if arguments.command == "outages":
        index = arguments.index and _elements(net, arguments.element, arguments.index, warn)
        table = outage_study(net, element=arguments.element, index=index, **options)
        text = outages_as_text(table, has_load_cases="profiles" in options)
        return table, text, bool(table["feasible"].fillna(False).all())
    if arguments.command == "trade-off":
        table = trade_off(net, **options)
        return table, trade_off_as_text(table), bool(table["feasible"].iloc[-1])
    options = {**options, "kind": arguments.kind}
    if arguments.command == "place-switches":
        table = place_switches(net, arguments.count, switching_h=arguments.switching_h, **options)
        return table, placement_as_text(table), BROKEN not in table["notes"].iloc[-1]
    buses = arguments.bus and _elements(net, "bus", arguments.bus, warn)
    table = hosting_capacity(net, buses, together=arguments.together, **options)
    table["binding_case"] = ["" if pd.isna(one) else str(one) for one in table["binding_case"]]
    notes = " ".join(table["notes"].dropna())
    is_amiss = (table["error"] != "").any() or ALREADY_BROKEN in notes or STILL_BROKEN in notes
    return table, hosting_as_text(table), not is_amiss


def _elements(
    net: pandapowerNet, table: str, words: list[str], warn: Callable[[str], None]
) -> list[int | str]:
    """A number is an index, unless only a name matches it."""
    labels = pd.Series(names(net, table, np.arange(len(net[table]))), net[table].index, object)
    elements: list[int | str] = []
    for word in words:
        namesakes = labels.index[labels.str.strip() == word.strip()]
        try:
            index = int(word)
        except ValueError:
            elements.append(word)
            continue
        if index in labels.index and len(others := namesakes.difference([index])):
            warn(f"{table} {word} is taken as an index; it is also the name of {table} {others[0]}")
        elements.append(index if index in labels.index or not len(namesakes) else word)
    return elements


def _load(name: str) -> pandapowerNet:
    path = Path(name)
    if path.suffix or path.is_file():
        return read_net(name)
    if name.lower() not in CASES:
        raise InputError(
            f"{name}: this is neither a file nor the name of a built-in grid ({', '.join(CASES)})"
        )
    return CASES[name.lower()]()


def _to_study(net: pandapowerNet, arguments: Namespace) -> pandapowerNet:
    """Copy the net with the limits of the flags, which are not to end up in the output file."""
    limits = {name: value for name in LIMITS if (value := vars(arguments).get(name)) is not None}
    errors = [
        f"--{name.replace('_', '-')} must be a positive number, not {value}"
        for name, value in limits.items()
        if not (value >= 0 if name.startswith("min_") else value > 0)
    ]
    for kind in ("", "_nminus1"):
        low, high = (f"{side}_vm{kind}_pu" for side in ("min", "max"))
        flags = [f"--{name.replace('_', '-')}" for name in (low, high)]
        if limits.get(low, 0) > 2:
            errors.append(f"{flags[0]} must be in per unit, such as 0.95, not {limits[low]:g}")
        if limits.get(low, 0) > limits.get(high, math.inf):
            errors.append(f"{flags[0]} {limits[low]} is above {flags[1]} {limits[high]}")
    raise_all(errors + net_errors(net))
    limited = private_copy(net)
    without_numba(limited)
    limited["name"] = net.get("name") or Path(arguments.net).stem  # for the report
    for name, value in limits.items():
        for table in LIMITS[name]:
            # A flag holds in an outage too, unless the flag for outages follows it.
            replaced = EMERGENCY[name][1] if name in EMERGENCY else ()
            limited[table] = (
                limited[table].drop(columns=[*replaced], errors="ignore").assign(**{name: value})
            )
    return limited


def _study(net: pandapowerNet, arguments: Namespace, warn: Callable[[str], None]) -> Result:
    shared = {**_options(arguments), "apply": False}
    if arguments.command == "reconfigure":
        return reconfigure(net, **shared)
    if arguments.command == "switch-to":
        return switch_to(net, _load(arguments.target), **shared)
    if arguments.command == "opf":
        return runopp(net, **{**dict(map(_opf_option, arguments.opf_option)), **shared})
    for table, plural in OUTAGE_TABLES.items():
        shared[plural] = _elements(net, table, getattr(arguments, plural), warn)
    if not any(shared[plural] for plural in OUTAGE_TABLES.values()):
        raise InputError(
            "name at least one element to isolate, with --line, --trafo, --trafo3w or --bus"
        )
    if arguments.lock and arguments.output is None:
        warn("--lock stores the locks only in the file that -o writes, and there is no -o.")
    return (restore if arguments.command == "restore" else isolate)(net, **shared)


def _write_files(net: pandapowerNet, result: Result, arguments: Namespace) -> None:
    """No file is replaced until all of them are ready."""
    answer_of(result).write_to(net)
    if faulted := list(answer_of(result).faulted_lines):  # or the file would hold them as ties
        points = pd.DataFrame({"element_type": "line", "element_index": faulted})
        net.line["switchable"] = locking(net, points)["line", "switchable"]
    with ExitStack() as files:
        if arguments.plan:
            write_csv(plan_with_findings(result), files.enter_context(replacing(arguments.plan)))
        if arguments.plot:
            from forward_pp.pictures import save_picture

            path = files.enter_context(replacing(arguments.plot))
            save_picture(net, result, path, arguments.color_by)
        if arguments.report:
            result.report(files.enter_context(replacing(arguments.report)))
        if arguments.output:
            write_net(net, arguments.output)
