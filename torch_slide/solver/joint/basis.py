from torch_slide.solver.basis import Basis as Basis  # TEMPORARY
