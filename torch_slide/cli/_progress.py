# TEMPORARY
from torch_slide._core import progress


def showing_progress(arguments):
    return progress.showing_progress(not arguments.quiet)
