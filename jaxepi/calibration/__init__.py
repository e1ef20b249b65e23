"""Calibrate a compartmental model to case data, and search for the best policy, by gradients."""

from jaxepi.calibration.draws import posterior_draws
from jaxepi.calibration.fitting import calibrate
from jaxepi.calibration.likelihood import Likelihood
from jaxepi.calibration.policy import optimise_policy
from jaxepi.calibration.pulses import pulse_optimise
from jaxepi.calibration.study import load_likelihood

__all__ = ["Likelihood", "calibrate", "load_likelihood", "optimise_policy", "posterior_draws", "pulse_optimise"]
