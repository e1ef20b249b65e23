"""A result with every kind of content, and a page for it."""

import hashlib
from datetime import date

import numpy as np
import pandas as pd

from jaxepi import Estimate, Result
from jaxepi.report import figures
from jaxepi.report.page import Page, Plot

MARKUP = "<script>document.title='x'</script><img src=//127.0.0.1:9/x> $\\frac$"
FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", " =1", "'quoted"]


def sample_result(scale=1.0):
    kinds = pd.DataFrame(
        {
            "whole": [1, -2, 2**60],
            "real": [0.1 * scale, np.nan, -np.inf],
            "single": np.array([0.1, 1e-30, 3], np.float32),
            "flag": [True, False, True],
            "maybe": pd.array([2**60 + 1, None, 3], "Int64"),
            "text": ["007", "", None],
            "awkward": ['a,"b"\nc', "NA", "Zoë"],
            "level": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
            "day": pd.to_datetime(["2021-03-04", None, "2021-12-31"]),
            "moment": pd.to_datetime(["2021-03-04 10:30", "2021-03-04 00:00", None]),
            "date": [date(2021, 3, 4), None, date(2020, 1, 1)],
        }
    )
    return Result(
        f"The rate is {scale}. {MARKUP}",
        estimates={
            "rate": Estimate(scale, 0.5, 2.5, ess=1234.5, rhat=1.002),
            f"ratio[{MARKUP}]": Estimate(0.25, 0.0, np.inf, se=0.1),
        },
        values={"people": 12, "share": 1 / 3, "absent": None, "wait": np.inf},
        tables={
            "kinds": kinds,
            "../labels": pd.DataFrame({"=label": [*FORMULAS, MARKUP], "count": range(8)}),
        },
        posterior={
            "rate": scale * np.arange(20.0).reshape(2, 10),
            "ratio[a/b é]": np.arange(60).reshape(2, 10, 3),
            "diverging": np.eye(2, 10, dtype=bool),
        },
        settings={"sampling": {"draws": 10}, "terms": [MARKUP]},
        warnings=[f"Mind {MARKUP}"],
        analysis="sample",
        timing={"compile_s": 0.5, "run_s": 1.5},
        provenance={
            "function": "jaxepi.prevalence.single",
            "arguments": {"positives": 30, "tested": 100, "sensitivity": 0.9, "specificity": 0.8}
            | {"method": "lang-reiczigel", "model": "model.toml", "seed": 0},
            "arguments_not_stored": [],
            "directory": None,
            "inputs": {"model.toml": hashlib.sha256(b"# Nothing.").hexdigest()},
            "model_files": {"model.toml": "# Nothing."},
            "versions": {},
        },
    )


def sample_page(result):
    frames = []
    for step in range(3):
        figure, (axes,) = figures.new_figure(height=1.5)
        axes.bar([MARKUP], [step])
        axes.set_ylim(0, 2)
        frames.append(figure)
    forest = figures.forest({"": result.estimates}, "Rate (per day)")
    return Page(
        f"Sample {MARKUP}",
        f"Methods {MARKUP}, after Kraft (1988).",
        plots=[Plot("forest", f"Forest {MARKUP}", forest), Plot("steps", "Steps", frames)],
        diagnostic_plots=[Plot("traces", "Traces", figures.traces({"rate": result.posterior["rate"]}))],
        tables={"kinds": "Every kind of column", "../labels": MARKUP},
        assumptions=[MARKUP],
        units=MARKUP,
    )
