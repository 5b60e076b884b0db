"""The public names: `import rare_hpc as rh`."""

from rare_hpc.job.method import Method
from rare_hpc.language.functions import *
from rare_hpc.language.graph import Expr, Mode, all_of, any_of
from rare_hpc.language.model import Model
from rare_hpc.language.simulator import Simulator
from rare_hpc.results.result import Level, Result
from rare_hpc.run.library import estimate
__all__=[n for n in dir() if not n.startswith('_')]
