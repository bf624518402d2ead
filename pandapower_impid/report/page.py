"""A result as one HTML file that needs no network."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import __version__
from ..output import whole_file
from ..result import Result
from . import sections
from .explorer import explorer_data


def write_report(result: Result, path: Path, meas: Any, overwrite: bool) -> Path:
    with whole_file(path, overwrite) as stage:
        stage.write_text(_render(result, meas), "utf-8", errors="replace")
    return path


def _render(result: Result, meas: Any) -> str:
    pages = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {
        show.__name__: show for show in (sections.percent, sections.chance, sections.volts, sections.counted)
    }
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return pages.get_template("page.html").render(
        version=__version__,
        about=sections.about(result),
        statuses=sections.statuses(result),
        findings=sections.findings(result),
        audit=sections.audit(result),
        inspection=sections.inspection(result),
        validation=None if meas is None else sections.validation(result, meas),
        feeders=sections.feeders(result),
        data=explorer_data(result),
    )
