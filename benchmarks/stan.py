"""Runs a Stan model through R's rstan, as a peer for the benchmarks.

Compiling takes about a minute, so each compiled model is kept, with the time that it took, in
`$XDG_CACHE_HOME/jaxepi-benchmarks`. Delete that folder to measure the compilation again.
"""

import functools
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_DRIVER = """
job <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE)[1], simplifyDataFrame = FALSE)
suppressPackageStartupMessages(library(rstan))
if (file.exists(job$cache)) {
  compiled <- readRDS(job$cache)
} else {
  # Debian's BH package is an empty shell around the system's Boost headers.
  boost <- if (nzchar(system.file("include", "boost", package = "BH"))) NULL else "/usr/include"
  code <- paste(readLines(job$model), collapse = "\\n")
  seconds <- system.time(model <- stan_model(model_code = code, boost_lib = boost))[["elapsed"]]
  partial <- paste0(job$cache, ".", Sys.getpid())
  compiled <- list(model = model, seconds = seconds)
  saveRDS(compiled, partial)
  file.rename(partial, job$cache)
}
shaped <- function(x) if (length(x$shape)) array(as.numeric(x$values), x$shape) else x$values
fit <- sampling(
  compiled$model, data = lapply(job$data, shaped), pars = job$keep, chains = job$chains, cores = 1,
  warmup = job$warmup, iter = job$warmup + job$draws, seed = job$seed, refresh = 0, control = job$control,
  init = if (length(job$start)) function() lapply(job$start, shaped) else "random"
)
draws <- as.array(fit)
writeBin(as.vector(draws), job$draws_file)
jsonlite::write_json(
  list(names = I(dimnames(draws)[[3]]), compile_s = compiled$seconds, run_s = sum(get_elapsed_time(fit)),
       divergences = get_num_divergent(fit)),
  job$summary_file, auto_unbox = TRUE, digits = NA
)
"""


class StanFit(NamedTuple):
    """`draws` maps Stan's names, such as "rate[2]", to arrays of shape (chain, draw).

    `run_s` is Stan's own measure of warm-up and sampling, summed over the chains, which run one by one.
    """

    draws: dict[str, np.ndarray]
    compile_s: float
    run_s: float
    divergences: int


@functools.cache
def stan_version() -> str | None:
    """The version of rstan, or None if R, rstan or jsonlite is absent."""
    if shutil.which("Rscript") is None:
        return None
    code = 'invisible(packageVersion("jsonlite")); cat(as.character(packageVersion("rstan")))'
    asked = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    return None if asked.returncode else asked.stdout.strip()


def run_stan(
    model: Path,
    data: Mapping[str, Any],
    keep: Sequence[str],
    *,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    seed: int = 0,
    start: Mapping[str, Any] | None = None,
    control: Mapping[str, Any] | None = None,
    may_compile: bool = True,
) -> StanFit | None:
    """Sample the parameters named in `keep` with Stan's NUTS on one core.

    Returns None if rstan is absent, or if the model is not compiled yet and may not be.
    `start` holds initial values for all chains, and `control` rstan's options, such as `adapt_delta`.
    """
    if (version := stan_version()) is None:
        return None
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxepi-benchmarks"
    cache.mkdir(parents=True, exist_ok=True)
    digest = hashlib.sha256(version.encode() + model.read_bytes()).hexdigest()[:16]
    compiled = cache / f"{model.stem}-{digest}.rds"
    if not (may_compile or compiled.exists()):
        print(f"Stan is not run until a full run has compiled {model.name}.", file=sys.stderr)
        return None
    with tempfile.TemporaryDirectory() as scratch:
        driver, job_file, draws_file, summary_file = (
            Path(scratch, name) for name in ("driver.R", "job.json", "draws.bin", "summary.json")
        )
        job = {
            "model": str(model),
            "cache": str(compiled),
            "data": _for_r(data),
            "start": _for_r(start or {}),
            "control": dict(control) if control else None,
            "keep": list(keep),
            "chains": chains,
            "warmup": warmup,
            "draws": draws,
            "seed": seed,
            "draws_file": str(draws_file),
            "summary_file": str(summary_file),
        }
        driver.write_text(_DRIVER)
        job_file.write_text(json.dumps(job, allow_nan=False))
        finished = subprocess.run(["Rscript", driver, job_file], capture_output=True, text=True)
        if finished.returncode:
            raise RuntimeError(f"Stan failed on {model}:\n{(finished.stdout + finished.stderr)[-3000:]}")
        summary = json.loads(summary_file.read_text())
        values = np.fromfile(draws_file).reshape(-1, chains, draws)
    named = {name: x for name, x in zip(summary.pop("names"), values, strict=True) if name != "lp__"}
    return StanFit(named, **summary)


def _for_r(arrays: Mapping[str, Any]) -> dict[str, Any]:
    # Shapes travel apart from values, since R would take an array of one element for a scalar.
    return {
        name: {"shape": np.shape(value), "values": np.ravel(value, order="F").tolist()}
        for name, value in arrays.items()
    }
