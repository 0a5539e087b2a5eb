from torch_slide.solver.lbfgs import Point as Point  # TEMPORARY
from torch_slide.solver.lbfgs import minimise as minimise
