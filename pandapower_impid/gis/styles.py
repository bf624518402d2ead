"""QGIS styles that draw the layers of a result as the report does, in the table where QGIS looks for them."""

import re
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, tostring

import pandas as pd

from ..plotting.legends import GREY, INK, ORANGE, RED, SKY, Legend

WHITE = "#FFFFFF"
Symbol = tuple[str, dict[str, object]]  # QGIS's class, and its options
# The doubted lines say what to write into the record
CORRECTION = "if(doubted, concat(nullif(name, '') || ': ', 'probably ', coalesce(std_type, 'another cable')), NULL)"


def style_table(legends: Mapping[str, Legend], default: str) -> pd.DataFrame:
    """The rows of `layer_styles`. `legends` is by the column of `lines` that holds each line's entry."""
    styles = [
        ("lines", key.title, column == default, _lines(column, key, CORRECTION if column == "map_record" else ""))
        for column, key in legends.items()
    ]
    customers = [("metered", _marker("circle", 4, WHITE, INK)), ("no readings", _marker("circle", 3, GREY, GREY))]
    stations = [("station", _marker("square", 9, INK, WHITE))]
    findings = [
        (severity, _marker("triangle", 11, colour, INK))
        for severity, colour in (("error", RED), ("warning", ORANGE), ("info", SKY))
    ]
    styles += [
        ("customers", "Customers", True, _qml("""if("metered", 'metered', 'no readings')""", customers, "customers")),
        ("stations", "Stations", True, _qml("'station'", stations, "name", label='"name"')),
        ("findings", "Findings", True, _qml("severity", findings, "code", hidden="info")),
    ]
    table = pd.DataFrame(styles, columns=["f_table_name", "styleName", "useAsDefault", "styleQML"])
    blank = dict.fromkeys(["f_table_catalog", "f_table_schema", "styleSLD", "description", "owner", "ui"], "")
    return table.assign(f_geometry_column="geom", update_time=pd.Series(dtype="datetime64[ms]"), **blank)


def _lines(column: str, key: Legend, label: str) -> str:
    symbols = []
    for entry in key.entries:
        options = {"line_color": entry.colour, "line_width": entry.width, "line_width_unit": "Point"}
        symbols.append((entry.label, ("SimpleLine", options | {"capstyle": "round", "joinstyle": "round"})))
    return _qml(column, symbols, "name", label=label, dashed=bool(key.dashed.any()))


def _marker(shape: str, size_pt: float, fill: str, rim: str) -> Symbol:
    rim_options = {"outline_color": rim, "outline_width": 0.7, "outline_width_unit": "Point"}
    return "SimpleMarker", {"name": shape, "size": size_pt, "size_unit": "Point", "color": fill, **rim_options}


def _qml(
    by: str, entries: Sequence[tuple[str, Symbol]], title: str, label: str = "", hidden: str = "", dashed: bool = False
) -> str:
    """A symbol for each value of the column or expression `by`, the first on top. `title` names a feature in lists."""
    root = Element("qgis", version="3.22.0", labelsEnabled=str(int(bool(label))))
    renderer = SubElement(root, "renderer-v2", type="categorizedSymbol", attr=by, symbollevels="1")
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for at, (value, (kind, options)) in enumerate(entries):
        shown = str(value != hidden).lower()
        SubElement(categories, "category", value=value, label=value, symbol=str(at), render=shown)
        symbol = SubElement(symbols, "symbol", name=str(at), type="line" if kind == "SimpleLine" else "marker")
        layer = SubElement(symbol, "layer", {"class": kind, "pass": str(len(entries) - at)})
        _options(layer, options)
        if dashed:
            rule = {"active": "true", "type": 3, "expression": """if("status" = 'ambiguous', 'dot', 'solid')"""}
            _options(SubElement(layer, "data_defined_properties"), {"properties": {"outlineStyle": rule}})
    if label:
        settings = SubElement(SubElement(root, "labeling", type="simple"), "settings")
        font = {"fontSize": "9", "fontWeight": "50", "textColor": INK}
        text = SubElement(settings, "text-style", font, fieldName=label, isExpression="1")
        SubElement(text, "text-buffer", bufferDraw="1", bufferSize="0.8", bufferSizeUnits="MM", bufferColor=WHITE)
        SubElement(settings, "placement", placement="4" if kind == "SimpleLine" else "0", dist="2", distUnits="MM")
        SubElement(settings, "rendering", drawLabels="1")
    SubElement(root, "previewExpression").text = f'"{title}"'
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", tostring(root, "unicode"))  # XML cannot hold these


def _options(parent: Element, options: Mapping[str, object], **name: str) -> None:
    group = SubElement(parent, "Option", {"type": "Map", **name})
    for key, value in options.items():
        if isinstance(value, Mapping):
            _options(group, value, name=key)
        else:
            SubElement(group, "Option", name=key, value=str(value), type="QString")
