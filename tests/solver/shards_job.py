"""One of two gloo processes on loopback: python shards_job.py RANK FOLDER."""

import datetime
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from torch_slide import SlideADMMLinear, solve

rank, folder = int(sys.argv[1]), Path(sys.argv[2])
dist.init_process_group(
    "gloo", (folder / "store").as_uri(), datetime.timedelta(seconds=120), world_size=2, rank=rank
)
results = {}
for name, (X, y, cut, options) in torch.load(folder / "cases.pt").items():
    mine = slice(cut) if rank == 0 else slice(cut, None)
    X, y, options = X[mine], y[mine], dict(options)
    X = X.to_sparse() if options.pop("sparse", False) else X
    second = options.pop("second", {})  # what only the second process passes
    options |= second if rank == 1 else {}
    X = X.to(options.pop("dtype", X.dtype))
    try:
        if "out_features" in options:
            head = SlideADMMLinear(X.shape[1], C=1.0, dtype=X.dtype, **options)
            results[name] = head.fit(X, y, process_group=dist.group.WORLD).solution
        else:
            results[name] = solve(X, y, **options, process_group=dist.group.WORLD)
    except ValueError as error:
        results[name] = str(error)
torch.save(results, folder / f"{rank}.pt")
dist.destroy_process_group()
