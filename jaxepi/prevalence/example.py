"""Simulated files to start from."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxepi.prevalence.simulation import Design, generated_layout, simulate_tables

_MODEL = """\
# A simulated panel of 20 types in 1,000 people, of whom 10% truly have one or more.
# Run: jaxepi prevalence panel results.csv --controls controls.csv --panels panels.csv --model model.toml --out results

method = "bayes"  # or "bayes-published", "rogan-gladen", "lang-reiczigel"

[priors]
# Of the share of people with any component. This one is uniform.
prevalence = { distribution = "beta", alpha = 1, beta = 1 }
# Of the accuracy of a typical component. The controls are added to these.
sensitivity = { distribution = "beta", alpha = 1, beta = 1 }
specificity = { distribution = "beta", alpha = 1, beta = 1 }
# How much the components may differ, on the logit scale. The data decide how much they do.
prevalence_spread = 2.0
sensitivity_spread = 1.0
specificity_spread = 1.0
"""


def _panel(seed: int) -> dict[str, pd.DataFrame | str]:
    layout = generated_layout("skewed", 20)
    layout = layout._replace(
        frequencies=np.random.default_rng(seed).permutation(np.sqrt(layout.frequencies)),
        panels=["panel7", "panel13", "panel15", "panel20"],
        sizes=np.array([7, 13, 15, 20]),
    )
    tables = simulate_tables(layout, layout.scaled_to(0.1), Design(), np.random.default_rng([seed, 1]))
    return {**{f"{name}.csv": table for name, table in tables.items()}, "model.toml": _MODEL}


EXAMPLES: dict[str, Callable[[int], dict[str, pd.DataFrame | str]]] = {"prevalence": _panel}
