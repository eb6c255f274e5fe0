"""The filters and smoothers that a comparison runs: ours, and its baselines."""

from scenarios.contenders.filterpy_imm import FilterpyIMM
from scenarios.contenders.filterpy_ukf import FilterpyUKF
from scenarios.contenders.gaussian_sum import GaussianSum, GaussianSumSmoother
from scenarios.contenders.grid import GridFilter, GridSmoother
from scenarios.contenders.multiplicative import MultiplicativeEKF
from scenarios.contenders.particle_smoother import ParticleSmoother
from scenarios.contenders.particles import ParticleFilter
from scenarios.contenders.pda import PDAFilter
from scenarios.contenders.straight import StraightFlight
from scenarios.contenders.unscented_smoother import UnscentedSmoother

__all__ = [
    "FilterpyIMM",
    "FilterpyUKF",
    "GaussianSum",
    "GaussianSumSmoother",
    "GridFilter",
    "GridSmoother",
    "MultiplicativeEKF",
    "PDAFilter",
    "ParticleFilter",
    "ParticleSmoother",
    "StraightFlight",
    "UnscentedSmoother",
]
