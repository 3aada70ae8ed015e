"""The public functions: a file for each question that a planner asks."""

import inspect
import re
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from forward_pp.adapter.quiet import preserve_warning_filters
from forward_pp.options import OPTIONS, defaults_of

Study = TypeVar("Study", bound=Callable[..., Any])


def study(function: Study) -> Study:
    """Add the shared options to the signature and docstring of a function with `**options`.

    If its last parameter has another name, the function also accepts any further keywords.
    """
    *own, rest = (signature := inspect.signature(function)).parameters.values()
    defaults = defaults_of(function.__name__)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in defaults.items()
        if name not in signature.parameters
    ]
    signature = signature.replace(
        parameters=[*own, *added, *([] if rest.name == "options" else [rest])]
    )

    @wraps(function)
    @preserve_warning_filters()
    def with_options(*arguments: Any, **options: Any) -> Any:
        try:
            bound = signature.bind(*arguments, **options)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        bound.apply_defaults()
        return function(*bound.args, **bound.kwargs)

    def described(line: re.Match[str]) -> str:
        entries = (f"{one.name}: {OPTIONS[one.name].meaning}" for one in added)
        wrapper = textwrap.TextWrapper(100, line[1], f"{line[1]}    ")
        return "\n".join([*map(wrapper.fill, entries), *([line[0]] if line[2] else [])])

    with_options.__doc__ = re.sub(r"( +)\*\*(\w*)options: .*", described, function.__doc__ or "")
    with_options.__signature__ = signature  # type: ignore[attr-defined]
    return cast(Study, with_options)
