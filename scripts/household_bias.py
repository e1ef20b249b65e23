"""The bias that remains in very large studies of the demo's design, and how much of it late cases explain.

The likelihood lets a case whose onset is after the end of follow-up be infected after that end too, while the
simulator records only those infected before it. Each study is fitted with and without that bound, by one
Newton step from the truth on the marginal likelihood.

    python -m scripts.household_bias [--studies 8] [--households 30000]
"""

import argparse
import tomllib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import household
from jaxepi.core.run import double_precision, recording
from jaxepi.household.example import EXAMPLES
from jaxepi.household.likelihood import sum_by
from jaxepi.household.marginal import Nodes
from jaxepi.household.parameters import by_name, from_names
from jaxepi.household.study import Study


def relative_errors(truth: dict[str, float], study: Study, nodes: Nodes) -> np.ndarray:
    at_truth = jax.tree.map(jnp.asarray, from_names(truth, study))
    slopes = by_name(jax.jit(jax.jacfwd(household.marginal_log_likelihood))(at_truth, study, nodes)._asdict(), study)
    scores = np.column_stack([value * slopes[name] for name, value in truth.items()])
    scores = scores[np.isfinite(scores).all(axis=1)]  # A few households have no node within the bound.
    return np.linalg.solve(scores.T @ scores, scores.sum(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", type=int, default=8)
    parser.add_argument("--households", type=int, default=30_000)
    options = parser.parse_args()
    model, errors = tomllib.loads(str(EXAMPLES["household"](0)["model.toml"])), []
    model["simulation"] |= {"households": options.households, "whole_days": False}
    truth = model["simulation"]["truth"]
    for seed in range(1, options.studies + 1):
        study = household.load_study(household.simulate(None, model, seed=seed).tables["people"], model)
        nodes = household.integration_nodes(jax.random.key(0), study, from_names(truth, study), 64)
        late = sum_by(1.0 * (nodes.latent.time > study.followup_end[:, None]), study.household, study.households)
        bounded = eqx.tree_at(lambda nodes: nodes.log_weight, nodes, jnp.where(late, -jnp.inf, nodes.log_weight))
        errors.append([relative_errors(truth, study, each) for each in (nodes, bounded)])
    means, spreads = np.mean(errors, axis=0).T, np.std(errors, axis=0, ddof=1).T / np.sqrt(options.studies)
    print("| parameter | bias (standard error) | with the bound |\n| --- | --- | --- |")
    for name, mean, spread in zip(truth, means, spreads, strict=True):
        print(f"| `{name}` |", *(f"{x:+.1%} ({error:.1%}) |" for x, error in zip(mean, spread, strict=True)))


if __name__ == "__main__":
    with double_precision(), recording():
        main()
