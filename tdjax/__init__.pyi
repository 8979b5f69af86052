from .cli.study import run_study as run_study
from .core.errors import InputError as InputError
from .core.errors import TdjaxWarning as TdjaxWarning
from .core.learner import Estimate as Estimate
from .core.learner import Learner as Learner
from .core.results import best as best
from .core.run import fit as fit
from .core.run import run as run
from .core.schedules import Harmonic as Harmonic
from .core.storage import load as load
from .core.storage import save as save
from .core.transition import Transition as Transition
from .learners.gradient.gbrm import GBRM as GBRM
from .learners.gradient.gtd2 import GTD2 as GTD2
from .learners.gradient.td import TD as TD
from .learners.gradient.tdc import TDC as TDC
from .learners.least_squares.brm import BRM as BRM
from .learners.least_squares.fpkf import FPKF as FPKF
from .learners.least_squares.lspe import LSPE as LSPE
from .learners.least_squares.lstd import LSTD as LSTD
from .problems.finite import FiniteMDP as FiniteMDP
from .problems.garnet import Garnet as Garnet
from .report import plot as plot
from .report.tables import summary as summary
from .sweep.arrays import sweep_arrays as sweep_arrays
from .sweep.labelled import sweep as sweep

__version__: str
