"""One rank of `test_ranks.py`: python -m tests.solver.ranks_program FOLDER RANK [DIES_AT]."""

import json
import os
import sys
from pathlib import Path

import torch.distributed as dist

import torchmmx as mmx
from tests.solver.cases import everything

if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    dies_at = int(sys.argv[3]) if sys.argv[3:] else None
    meeting = (folder / f"meeting {dies_at}").as_posix()
    dist.init_process_group("gloo", store=dist.FileStore(meeting, 2), rank=rank, world_size=2)
    problem, members, seen = everything(), [], []
    f = problem.pop("f")

    def watch(record):
        seen.append(record.iteration)
        if rank == 1 and record.iteration == dies_at:
            os._exit(9)

    result = mmx.minimax(
        lambda x, y: members.append(len(y)) or f(x, y),
        **problem,
        distributed=True,
        checkpoint=folder / f"rank{rank}" / "run.pt",
        log_dir=folder / f"rank{rank}",
        callbacks=[watch],
    )
    print(json.dumps({"x": result.x.tolist(), "members": sum(members), "first": seen[0]}))
    dist.destroy_process_group()
