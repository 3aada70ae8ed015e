"""Read a MATPOWER case's fields from its .m file, which is interpreted and never executed."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from forward_pp._errors import ForwardError, InputError
from forward_pp.files import matlab_values as values
from forward_pp.files.matlab_expressions import Parser
from forward_pp.files.matlab_tokens import Token, first_word, statements
from forward_pp.files.matlab_values import NotUnderstood, numeric

_ONLY_DISPLAY = {"disp", "display", "fprintf", "printf", "warning", "clc", "format", "close"}
# These can change any variable, even from within an expression whose value goes unused.
_SIDE_EFFECTS = {"eval", "evalc", "evalin", "assignin", "feval", "run", "load"}
_BLOCKS = {"if", "for", "parfor", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# MATPOWER's idx_* functions give these names to columns, in the order of their outputs.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}


def case_fields(text: str) -> dict[str, Any]:
    """Return the case's fields by name. A field that cannot be evaluated holds a ForwardError."""
    script = _Script(text)
    try:
        with np.errstate(all="ignore"):  # 1/0 is Inf, as in MATLAB
            script.interpret()
    except NotUnderstood as error:
        raise script.refusal(*error.args) from None
    except RecursionError:
        raise script.refusal("it is nested too deeply") from None
    prefix = f"{script.output}."
    fields = {
        name.removeprefix(prefix): value
        for name, value in script.variables.items()
        if name.startswith(prefix)
    }
    # Version 1 of the format has plain variables in place of a struct.
    return fields or script.variables


@dataclass
class _Block:
    opener: Token
    is_running: bool
    is_decided: bool  # no later branch may run


class _Script:
    def __init__(self, text: str) -> None:
        self.variables: dict[str, Any] = {}
        self.output = "mpc"
        self._lines = text.split("\n")
        self._parser = Parser(self.variables)
        self._structs: set[str] = set()

    def interpret(self) -> None:
        blocks: list[_Block] = []
        for count, tokens in enumerate(statements(self._lines)):
            self._parser.start(tokens)
            word = first_word(tokens)
            is_running = not blocks or blocks[-1].is_running
            if word in _ENDS and (len(tokens) == 1 or not is_running):
                del blocks[-1:]
            elif word in ("else", "elseif") and blocks:
                block = blocks[-1]
                block.is_running = not block.is_decided and (word == "else" or self._holds())
                block.is_decided |= block.is_running
            elif not is_running:
                if word in _BLOCKS:
                    blocks.append(_Block(tokens[0], is_running=False, is_decided=True))
            elif word == "if":
                holds = self._holds()
                blocks.append(_Block(tokens[0], is_running=holds, is_decided=holds))
            elif word == "function" and count == 0:
                outputs = [t.text for t in tokens[1 : _equals_sign(tokens)] if t.kind == "name"]
                self.output = outputs[0] if len(outputs) == 1 else "mpc"
            elif word == "function" or (word == "return" and len(tokens) == 1):
                return
            else:
                self._follow(tokens)
        if blocks:
            opener = blocks[-1].opener
            raise InputError(f"line {opener.line}: this '{opener.text}' has no matching 'end'")

    def refusal(self, reason: str, line: int | None = None) -> ForwardError:
        line = line or self._parser.line
        source = " ".join(self._lines[line - 1][:200].split())
        shown = source if len(source) <= 70 else f"{source[:67]}..."
        return InputError(f"line {line}: forward-pp cannot read {shown!r}: {reason}")

    def _holds(self) -> bool:
        """Say whether the condition after the present `if` or `elseif` is true."""
        self._parser.expect("name")
        condition = numeric(self._parser.last_expression())
        return bool(condition.size and condition.all())

    def _follow(self, tokens: list[Token]) -> None:
        word = first_word(tokens)
        if risky := (_SIDE_EFFECTS & _calls(tokens)).difference(self.variables):
            raise NotUnderstood(
                f"{min(risky)} could change the data, and forward-pp does not run MATLAB code"
            )
        if word in _BLOCKS:
            raise NotUnderstood(f"'{word}' blocks are not supported")
        if _equals_sign(tokens) and self._parser.take("["):
            self._name_columns(tokens)
        elif _equals_sign(tokens):
            self._assign(self._parser.name())
        elif word == "define_constants":
            for columns in _INDEX_FUNCTIONS.values():
                self.variables |= {name: values.scalar(float(n)) for name, n in columns.items()}
        elif word not in _ONLY_DISPLAY and (word != "clear" or self.variables):
            self._parser.last_expression()

    def _name_columns(self, tokens: list[Token]) -> None:
        """Bind the names of `[PQ, PV, ...] = idx_bus` by position, whatever they are."""
        equals = _equals_sign(tokens)
        function = "".join(token.text for token in tokens[equals + 1 :]).removesuffix("()")
        targets = [token for token in tokens[1 : equals - 1] if token.kind not in (",", "gap")]
        numbers = _INDEX_FUNCTIONS.get(function, {}).values()
        if len(targets) > len(numbers) or any(t.kind not in ("name", "~") for t in targets):
            raise NotUnderstood(
                f"only {', '.join(_INDEX_FUNCTIONS)} may set several variables in one statement"
            )
        for target, number in zip(targets, numbers, strict=False):
            self.variables[target.text] = values.scalar(float(number))

    def _assign(self, name: str) -> None:
        # A failure is raised only if the value is used: a date or a note cannot change the grid.
        try:
            value = self._new_value(name)
        except NotUnderstood as error:
            value = self.refusal(*error.args)
        except ForwardError as error:
            value = error
        if name == self.output and isinstance(value, ForwardError):
            raise value
        if name in self._structs:
            raise NotUnderstood(f"it replaces all the fields of {name}")
        if parent := name.rpartition(".")[0]:
            self._structs.add(parent)
        if parent in self.variables and parent != self.output:
            self.variables[parent] = self.refusal(f"{parent} has no fields")
        self.variables[name] = value

    def _new_value(self, name: str) -> Any:
        parser = self._parser
        if parser.expect("=", "(").kind == "=":
            return [] if parser.rest() in ("struct", "struct()") else parser.last_expression()
        matrix = parser.lookup(name)
        subscripts = parser.subscripts(numeric(matrix))
        parser.expect("=")
        parser.counted(matrix)
        if parser.rest() == "[]":
            return values.delete_rows(matrix, subscripts)
        return values.assign(matrix, subscripts, parser.last_expression())


def _equals_sign(tokens: list[Token]) -> int:
    """Return the position of the statement's "=", or 0 if it has none."""
    return next((i for i, token in enumerate(tokens) if token.kind == "="), 0)


def _calls(tokens: list[Token]) -> set[str]:
    """Find the names that may be functions. In `load = 5` and `mpc.load`, `load` is not one."""
    names = {t.text for before, t in pairwise(tokens) if t.kind == "name" and before.kind != "."}
    return names if _equals_sign(tokens) == 1 else names | {first_word(tokens)}
