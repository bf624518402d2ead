"""A result as one HTML file that needs no network."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import __version__
from ..output import whole_file
from ..results.data import ResultData
from . import actions, sections
from .explorer import explorer_data
from .wording import FILTERS


def write_report(data: ResultData, path: Path, meas: Any, overwrite: bool) -> Path:
    with whole_file(path, overwrite) as stage:
        stage.write_text(_render(data, meas), "utf-8", errors="replace")
    return path


def _render(data: ResultData, meas: Any) -> str:
    pages = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= FILTERS
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return pages.get_template("page.html").render(
        version=__version__,
        about=sections.about(data),
        statuses=sections.statuses(data),
        verdicts=actions.verdicts(data),
        changes=actions.changes(data),
        weakest=actions.weakest(data),
        findings=actions.findings(data),
        audit=actions.audit(data),
        inspection=actions.inspection(data),
        validation=None if meas is None else sections.validation(data, meas),
        stations=sections.stations(data),
        data=explorer_data(data),
    )
