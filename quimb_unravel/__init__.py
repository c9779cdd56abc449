"""quimb-unravel simulates open chains and noisy circuits, by MPS trajectories and by MPO."""

from . import channels, entanglement, models
from ._version import __version__ as __version__
from .analysis.compare import compare
from .analysis.comparison import Comparison
from .analysis.evolve import evolve
from .analysis.plan import Plan
from .analysis.recommend import recommend
from .dynamics.circuit import NoisyCircuit
from .dynamics.lindblad import Lindblad
from .observables.kinds import Correlations, Entropy, Profile, Reduced
from .operators.channel import Channel
from .operators.jump import Jump
from .operators.readout import Readout
from .operators.term import Term
from .results.result import Result, TruncationWarning
from .solvers.correlation import correlate
from .solvers.exact import evolve_exact
from .solvers.mpo import evolve_mpo
from .solvers.network import evolve_network
from .solvers.single_channel import apply_channel_, apply_channel_mpo_, branches
from .solvers.steady import steady_state
from .solvers.thermal import thermal_state
from .solvers.trajectories import evolve_trajectories
from .unravelings import GEDO, GEO, Fixed, Homodyne, Unraveling
from .unravelings.view import View

__all__ = [
    "GEDO",
    "GEO",
    "Channel",
    "Comparison",
    "Correlations",
    "Entropy",
    "Fixed",
    "Homodyne",
    "Jump",
    "Lindblad",
    "NoisyCircuit",
    "Plan",
    "Profile",
    "Readout",
    "Reduced",
    "Result",
    "Term",
    "TruncationWarning",
    "Unraveling",
    "View",
    "apply_channel_",
    "apply_channel_mpo_",
    "branches",
    "channels",
    "compare",
    "correlate",
    "entanglement",
    "evolve",
    "evolve_exact",
    "evolve_mpo",
    "evolve_network",
    "evolve_trajectories",
    "models",
    "recommend",
    "steady_state",
    "thermal_state",
]
