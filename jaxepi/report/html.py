"""The report: one HTML file that holds its own figures, which are saved beside it too."""

import base64
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jinja2
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from jaxepi.core.result import Result, format_number, plain
from jaxepi.report import figures
from jaxepi.report.page import Page, Plot, page_for
from jaxepi.report.staging import free_path
from jaxepi.report.wording import estimates_table, holds_numbers, without_names

_MOST_ROWS = 100
_FRAME_MILLISECONDS = 250

Drawn = TypeVar("Drawn")


class _Image(NamedTuple):
    source: str
    caption: str


class _Table(NamedTuple):
    caption: str
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    more: int


def write_report(result: Result, path: Path) -> None:
    """Write the report to `path`, and its figures to the same folder."""
    with figures.style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # The tables have such labels in full.
        page = _attempt(result, "The figures and methods", lambda: page_for(result))
        page = page or Page(result.analysis.capitalize() or "Result", "")
        plots, diagnostic_plots = (
            [image for plot in group if (image := _save(result, plot, path.parent))]
            for group in (page.plots, page.diagnostic_plots)
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxepi.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # Long names may break after an underscore or before a bracket, so that tables fit a phone.
    environment.filters["pieces"] = re.compile(r"(?<=_)|(?=\[)").split
    provenance = result.provenance
    arguments = {k: v for k, v in provenance.get("arguments", {}).items() if v not in (None, {}, [])}
    text = environment.get_template("report.html.jinja").render(
        result=result,
        page=page,
        plots=plots,
        diagnostic_plots=diagnostic_plots,
        estimates=_table("All estimates, with their 95% intervals.", estimates_table(result)),
        values=_pairs("Other numbers.", {name: format_number(value) for name, value in result.values.items()}),
        tables=[
            _table(text, without_names(result.tables[name], result))
            for name, text in page.tables.items()
            if name in result.tables
        ],
        convergence=_convergence(result),
        records=[
            _pairs(f"Arguments of {provenance.get('function', 'the call')}", dict(_flattened(arguments))),
            _pairs("Settings", dict(_flattened(plain(result.settings)))),
            _pairs("Inputs, with their SHA-256 checksums", provenance.get("inputs", {})),
            _pairs("Versions", provenance.get("versions", {})),
        ],
    )
    path.write_text(text, "utf-8", "backslashreplace")


def _attempt(result: Result, what: str, draw: Callable[[], Drawn]) -> Drawn | None:
    try:
        return draw()
    except Exception as error:  # The numbers may have taken hours, and must be saved whatever a figure does.
        message = f"{what} could not be drawn ({type(error).__name__}: {error}). The numbers are not affected."
        if message not in result.warnings:
            result.warnings.append(message)
        return None


def _save(result: Result, plot: Plot, folder: Path) -> _Image | None:
    kind = "png" if isinstance(plot.figure, Figure) else "gif"
    content = _attempt(result, f"The figure '{plot.name}'", lambda: _encoded(plot.figure))
    if content is None:
        return None
    free_path(folder, plot.name, f".{kind}").write_bytes(content)
    return _Image(f"data:image/{kind};base64,{base64.b64encode(content).decode()}", plot.caption)


def _encoded(drawing: Figure | list[Figure]) -> bytes:
    content = io.BytesIO()
    if isinstance(drawing, Figure):
        figures.pixels(drawing).save(content, "png", compress_level=1, dpi=(drawing.dpi, drawing.dpi))
    else:
        first, *rest = (figures.pixels(frame).quantize(method=Image.Quantize.FASTOCTREE) for frame in drawing)
        first.save(content, "gif", save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)
    return content.getvalue()


def _table(caption: str, frame: pd.DataFrame, most: int = _MOST_ROWS) -> _Table:
    columns = [list(map(format_number, values)) for _, values in frame.head(most).items()]
    numeric = list(map(holds_numbers, columns))
    headings = [str(name).replace("_", " ") for name in frame.columns]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return _Table(caption, headings, [False, *numeric[1:]], rows, max(0, len(frame) - most))


def _pairs(caption: str, pairs: Mapping[str, str]) -> _Table:
    return _Table(caption, [], [False, False], [list(pair) for pair in pairs.items()], 0)


def _flattened(content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in content.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield f"{prefix}{key}", text if len(text) <= 500 else f"{text[:500]}... (in full in result.json)"


def _convergence(result: Result) -> str:
    chains = [(e.ess, e.rhat) for e in result.estimates.values() if e.ess is not None and e.rhat is not None]
    if not chains:
        return ""
    ess, rhat = zip(*chains, strict=True)
    return (
        f"The largest R-hat is {max(rhat):.3f}, where 1 means that the chains agree. The smallest effective "
        f"sample size (ESS) is {min(ess):,.0f}."
    )
