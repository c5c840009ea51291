"""The paper's continuous models: its flows, and the spectra of the quadratic game."""

from tvrecon.dynamics.flows import Trajectory, integrate_flow
from tvrecon.dynamics.spectra import flow_matrix, gauss_seidel_matrix, spectral_radius

__all__ = ["Trajectory", "flow_matrix", "gauss_seidel_matrix", "integrate_flow", "spectral_radius"]
