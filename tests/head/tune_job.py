"""One of two processes that tune heads together: tune_job.py FOLDER RANK."""

import os
import sys

import torch
import torch.distributed as dist

from torch_slide import SlideADMMLinear
from torch_slide.selection import folds, search

folder, rank = sys.argv[1], int(sys.argv[2])
dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
folds.MOST_ROWS = 300
torch.manual_seed(0)
y = torch.arange(400) // 100  # so the first process lacks two classes
X = torch.randn(4, 6, dtype=torch.float64)[y] + torch.randn(400, 6)
X[:, 0] = 50 * X[:, 0] + 20  # in another unit, and the processes see other ranges of it
groups, own = torch.arange(400) // 2, slice(0, 151) if rank == 0 else slice(151, None)


def tune(rows, group):
    found = []
    for outputs, labels, options in (4, y, {}), (1, y % 2, {"groups": groups[rows]}):
        head = SlideADMMLinear(6, outputs, dtype=X.dtype)
        head.tune(X[rows], labels[rows], process_group=group, **options)
        found.append([head.C * 1e3, head.v, head.tuning.fold_scores * 100, head.weight.detach()])
    return found


result = {"shared": tune(own, dist.group.WORLD), "alone": tune(slice(None), None)}
# One process has no rows; then few enough that only the other's scores fill a block.
search.BLOCK, search.CALIBRATION_ROWS = 500, 100
for name, cut in ("empty", 0), ("uneven", 30):
    own_part = slice(cut) if rank == 0 else slice(cut, None)
    head = SlideADMMLinear(6, 4, dtype=X.dtype)
    head.tune([X[own_part].numpy()], y[own_part], process_group=dist.group.WORLD)
    result[name] = head.solution.weight
result["whole"] = head.tune(X, y).solution.weight
X[-1] = torch.nan
try:
    tune(own, dist.group.WORLD)
except ValueError as error:
    result["error"] = str(error)
torch.save(result, f"{folder}/{rank}.pt")
dist.barrier()
os._exit(0)  # on torch 2.8, gloo's threads can abort the interpreter as it shuts down
