"""`household fit`: from a study's file to its estimates."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, expected_names
from jaxepi.core.result import Estimate, Result
from jaxepi.core.run import analysis
from jaxepi.core.settings import SettingsSource, load_settings
from jaxepi.household.covariates import Covariates
from jaxepi.household.derived import quantities, quantity_tables, sources_table
from jaxepi.household.maximum_likelihood import maximise
from jaxepi.household.parameters import SIDES, default_priors
from jaxepi.household.posterior import estimates_of, flag_reliance_on_priors, sample_posterior
from jaxepi.household.sampler import Priors
from jaxepi.household.settings import HouseholdSettings
from jaxepi.household.study import prepare
from jaxepi.tables import TableSource

_METHODS = ("mcmc", "mle")


@analysis("household fit")
def fit(
    data: TableSource,
    model: SettingsSource = None,
    *,
    method: Literal["mcmc", "mle"] = "mcmc",
    priors: Priors | None = None,
    settings: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    seed: int = 0,
    device: str | None = None,
) -> Result:
    """Estimate transmission within households, and the effect of covariates on it.

    Args:
        data: A file or frame with a row for each person.
        model: A model file, or its content. Without one the fit has no covariates.
        method: "mcmc" for the posterior, or "mle" for the maximum of the marginal likelihood.
        priors: A NumPyro model from a `Study` to `Parameters`, in place of the model file's priors.
        settings: Overrides of the model file, by dotted key.
        columns: Our column names mapped to the file's.
    """
    if method not in _METHODS:
        raise InputError(f"Unknown method '{method}'. {expected_names(method, _METHODS)}")
    if method == "mle" and priors is not None:
        raise InputError("Maximum likelihood uses no priors. Leave them out, or use method='mcmc'.")
    chosen = load_settings(HouseholdSettings, model, settings)
    records, covariates, study = prepare(data, chosen, columns)
    derived, key = quantities(covariates), jax.random.key(seed)
    result = Result("", values=dict(records.counts()), settings=chosen.model_dump(mode="json"))
    if method == "mle":
        result.estimates, values = maximise(key, study, derived, chosen.marginal.nodes)
        result.values |= values
    else:
        posterior = sample_posterior(key, study, chosen.sampling, priors or default_priors)
        result.estimates, result.posterior = estimates_of(posterior, covariates), posterior.free
        result.tables["sources"] = sources = sources_table(posterior.sources, study, records)
        totals = sources.groupby("source")["probability"].sum()
        result.values["cases_infected_at_home"] = float(totals.get("housemate", 0))
        if priors is None:
            flag_reliance_on_priors(result.estimates, study)
    result.tables = quantity_tables(derived, result.estimates) | result.tables
    references = [(side, *item) for side in SIDES for item in getattr(covariates, side).references.items()]
    result.tables["reference_groups"] = pd.DataFrame(references, columns=["ratio", "covariate", "reference"])
    result.summary = _in_words(result.estimates, covariates, chosen.transmission.reference_size)
    return result


def _in_words(estimates: Mapping[str, Estimate], covariates: Covariates, size: float) -> str:
    ratios = {name: e for name, e in estimates.items() if name.partition("[")[0] in SIDES}
    references = covariates.susceptibility.references | covariates.infectivity.references
    named = ", ".join(f"{column}={level}" for column, level in references.items())
    who = f", both in the reference group{f' ({named})' if named else ''}," if ratios else ""
    probability = estimates["transmission_probability[reference -> reference]"]
    sentences = [
        f"In a household of {size:g}, a symptomatic case infects a given housemate{who} with probability "
        f"{probability:.0%}."
    ]
    for side in SIDES:
        clear = {n: e for n, e in ratios.items() if n.startswith(side) and not e.lower <= 1 <= e.upper and ":" not in n}
        if clear:
            name = max(clear, key=lambda name: abs(np.log(clear[name].estimate)))
            which = "The largest clear effect on" if len(clear) > 1 else "The one clear effect on"
            reduction = estimates.get(f"effectiveness_{name}") if clear[name].estimate < 1 else None
            effect = f"a reduction of {reduction:.0%}" if reduction else f"a ratio of {clear[name]:}"
            sentences.append(f"{which} {side} is that of {name[len(side) + 1 : -1]}: {effect}.")
    return " ".join([*sentences, "Ranges are 95% intervals."])
