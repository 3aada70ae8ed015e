"""What every report shares: its frame, its scripts, and how it is written."""

from datetime import date
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from forward_pp.files.failures import PathLike
from forward_pp.files.writing import replacing

TEMPLATES = Environment(
    loader=PackageLoader(__package__, "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_page(path: PathLike, template: str, title: str, **values: Any) -> None:
    page = TEMPLATES.get_template(template).render(
        title=title,
        title_in_css="".join(f"\\{ord(letter):06x}" for letter in title),
        plotly=get_plotlyjs(),
        date=date.today().isoformat(),
        versions={name: version(name) for name in ("forward-pp", "pandapower")},
        **values,
    )
    with replacing(path) as temporary:
        temporary.write_bytes(page.encode("utf-8", errors="replace"))
