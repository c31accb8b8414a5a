"""One of two ranks, of which only the second gets a signal, in each of several stages."""

import sys

import torch.distributed as dist

from tests.design.models import regression
from torchmmx import design

from .test_stopping import Stopper

rank = int(sys.argv[1])
dist.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
for stage in ("choosing", "from start 1", "round 1", "final check"):
    stopper = Stopper(stage if rank else "never", after=1)
    result = design.optimize(regression(2), [1, 1], starts=2, callbacks=[stopper], distributed=True)
    print(result.status)
dist.destroy_process_group()
