"""A finding is one thing that a user must be told. Every view of a result shows the same ones."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from forward_pp._words import Elements, Words, abridged, as_text, counted
from forward_pp.adapter.failures import customers_by_node
from forward_pp.adapter.limits import Breach
from forward_pp.adapter.load_cases import LoadCases
from forward_pp.model.network import WATT

if TYPE_CHECKING:
    from forward_pp.pipeline.answer import Answer

# Load without supply or a broken limit; something that needs care; something that the verdict does
# not cover; and anything else that is worth knowing.
SEVERITIES = CRITICAL, WARNING, UNCHECKED, NOTE = "critical", "warning", "unchecked", "note"
# These kinds have their own place in a result, and so are not among its `notes`.
NOT_IN_NOTES = ("unserved", "broken_limit", "parallel_supplies", "side_effect")
BROKEN = "Broken: "
MOST_SHOWN = {"broken_limit": 5, "step_limit": 10, "interruption": 10, "parallel_supplies": 10}
COLUMNS = {
    **dict.fromkeys(("kind", "severity", "element_type"), object),
    "element_index": "Int64",
    **dict.fromkeys(("text", "steps", "elements"), object),
}


class Finding(NamedTuple):
    kind: str
    severity: str
    words: Words
    steps: tuple[int, ...] = ()  # of the plan, counted from 1, if it is about some
    clause: Words = ()  # what it then says in each such step's `warning`

    @property
    def text(self) -> str:
        """The finding as a whole sentence."""
        return as_text(self.sentence)

    @property
    def sentence(self) -> Words:
        return ("Not checked: ", *self.words, ".") if self.severity == UNCHECKED else self.words

    @property
    def is_note(self) -> bool:
        return self.severity != UNCHECKED and self.kind not in NOT_IN_NOTES


def note(kind: str, *words: str | Elements) -> Finding:
    return Finding(kind, NOTE, words)


def warning(kind: str, *words: str | Elements) -> Finding:
    return Finding(kind, WARNING, words)


def not_checked(kind: str, *words: str | Elements) -> Finding:
    return Finding(kind, UNCHECKED, words)


def notes_among(findings: Sequence[Finding]) -> tuple[str, ...]:
    return tuple(one.text for one in findings if one.is_note)


def unchecked_among(findings: Sequence[Finding]) -> tuple[str, ...]:
    return tuple(as_text(one.words) for one in findings if one.severity == UNCHECKED)


def _worst_first(findings: Sequence[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda one: SEVERITIES.index(one.severity))


def as_table(findings: Sequence[Finding]) -> pd.DataFrame:
    rows = []
    for one in _worst_first(findings):
        named = (part.members for part in one.words if isinstance(part, Elements))
        elements = tuple(dict.fromkeys(member for members in named for member in members))
        first = elements[0] if elements else ("", None)
        rows.append((one.kind, one.severity, *first, one.text, one.steps, elements))
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def shortened(findings: Sequence[Finding]) -> Iterator[Finding]:
    """Yield the findings, worst first, but only a few of a kind that can be very many."""
    shown: dict[str, int] = {}
    for one in _worst_first(findings):
        shown[one.kind] = count = shown.get(one.kind, 0) + 1
        most = MOST_SHOWN.get(one.kind, len(findings))
        if count <= most:
            yield one
        elif count == most + 1:
            more = sum(other.kind == one.kind for other in findings) - most
            yield Finding(
                one.kind,
                one.severity,
                (f"This list leaves out {counted(more, 'more finding')} of the same kind.",),
            )


def in_its_case(breach: Breach, cases: LoadCases) -> Words:
    return *breach.words, cases.when(breach.case)


def on_supply_and_limits(answer: "Answer") -> Iterator[Finding]:
    """Report the load that ends without supply, and each limit that ends broken."""
    grid, cases, unsupplied = answer.grid, answer.task.cases, ~answer.supplied
    if len(buses := answer.unserved.index):
        amount, peak = f"{answer.unserved_mw:.4g} MW", ""
        if len(cases) > 1 and answer.unserved_mw > WATT:
            amount += " on average"
            peak = f" The peak is {cases.most_load_mw(unsupplied[None])[0]:.4g} MW."
        customers = customers_by_node(grid)[unsupplied].sum()
        who = f" ({counted(round(customers), 'customer')})" if customers else ""
        lead = f"Unserved: {amount}{who} is WITHOUT SUPPLY, at "
        words = lead, Elements.of("bus", buses), f".{peak}"
        if not (customers or answer.unserved_mw > WATT):
            words = "There is no supply at ", words[1], ", but there is no load there either."
        yield Finding("unserved", CRITICAL if answer.unserved_mw > WATT else NOTE, words)
    for breach in answer.after.load_flow.worst_breaches:
        yield Finding("broken_limit", CRITICAL, (BROKEN, *in_its_case(breach, cases), "."))


def verdict_on_limits(answer: "Answer", findings: Sequence[Finding]) -> str:
    kinds = {one.kind for one in findings}
    if "no_power_flow" in kinds:
        return "Limits: not checked"
    if "broken_limit" in kinds:
        cases, after, when = answer.task.cases, answer.after, ""
        if cases.series:
            broken = (after.load_flow.by_case["violation"] > 0).sum()
            when = f", in {broken} of {counted(len(cases), 'load case')}"
        return f"Limits broken: {len(after.load_flow.worst_breaches)}{when}"
    if "taps_at_end" in kinds:
        return "Limits: met, but not with the taps where the switching would leave them"
    if kinds & {"step_limit", "limit_at_pick_up", "taps_at_step", "dispatch_timing"}:
        return "Limits: met at the end, but not at every step of the plan"
    if answer.search and "energises_dead" in kinds:
        return "Limits: met, but the plan energises equipment that was switched off"
    is_partial = any(one.severity == UNCHECKED for one in findings)
    where = ", where there is supply" if answer.unserved_mw > WATT else ""
    where += " (N-1 limits)" if answer.task.normal_limits else ""
    return ("Limits: met, as far as checked" if is_partial else "Limits: all met") + where


def verdict(answer: "Answer") -> list[Words]:
    """Return the verdict's lines, worst first: load without supply, and then the limits."""
    findings = answer.findings
    critical = [one for one in shortened(findings) if one.severity == CRITICAL]
    unserved = [one.words for one in critical if one.kind == "unserved"]
    details = [one.words for one in critical if one.kind != "unserved"]
    return [*unserved, (verdict_on_limits(answer, findings),), *details]


def steps_in_words(steps: Sequence[int]) -> str:
    return f"Step {steps[0]}" if len(steps) == 1 else f"Each of steps {abridged(steps, 30)}"
