# TEMPORARY
from torch_slide.cli._arguments import keywords
from torch_slide.cli._console import check_output, check_plot  # noqa: F401
from torch_slide.model import training
from torch_slide.model.options import Options
from torch_slide.model.training import check_folds, check_kernel, solver_features  # noqa: F401


def read_training_data(arguments, prepare=None):
    return training.read_training_data(arguments.data, Options.of(**keywords(arguments)), prepare)
