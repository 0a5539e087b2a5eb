"""Standard output, once its reader has gone."""

import os
import sys


def drop_unwritten_output() -> None:
    """Keep later writes, and Python at exit, from failing again if standard output broke."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
