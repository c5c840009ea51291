"""The paper's methods, its four baselines, and the base class for your own."""

from tvrecon.solvers.abpd_pgs import ABPDPGS
from tvrecon.solvers.abpd_ps import ABPDPS
from tvrecon.solvers.apd import APD
from tvrecon.solvers.asgard import ASGARDPlus
from tvrecon.solvers.base import Solver
from tvrecon.solvers.chambolle_pock import ChambollePock
from tvrecon.solvers.driver import Result
from tvrecon.solvers.ic_pdps import ICPDPS
from tvrecon.solvers.names import register

__all__ = [
    "ABPDPGS",
    "ABPDPS",
    "APD",
    "ICPDPS",
    "ASGARDPlus",
    "ChambollePock",
    "Result",
    "Solver",
    "register",
]
