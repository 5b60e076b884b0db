from rare_hpc.language.functions import *
from rare_hpc.language.graph import Expr, any_of, all_of
from rare_hpc.language.model import Model
__all__=[n for n in dir() if not n.startswith('_')]
