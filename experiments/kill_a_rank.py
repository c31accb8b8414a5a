"""Kill one of four ranks with SIGKILL, resume, and compare with an unbroken run of four.

    python -m experiments.kill_a_rank

Each rank initialises its own network and has its own seed. They meet on the loopback interface.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torchmmx as mmx

RANKS, VICTIM, KILLED_AT, ITERATIONS = 4, 2, 6, 15


def squared_error(model, y):
    return (model(y)[:, 0] - y[:, 0].exp()) ** 2


def run_rank(rank, meeting, checkpoint, mortal):
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", store=dist.FileStore(meeting, RANKS), rank=rank, world_size=RANKS
    )
    torch.manual_seed(rank)
    model, seen = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)).double(), []

    def watch(record):
        seen.append(record.iteration)
        if mortal and rank == VICTIM and record.iteration == KILLED_AT:
            os.kill(os.getpid(), signal.SIGKILL)

    y = mmx.Finite(torch.linspace(-1, 1, 41))
    options = {"seed": rank, "max_iter": ITERATIONS, "checkpoint": checkpoint}
    result = mmx.minimax(squared_error, model, y, distributed=True, callbacks=[watch], **options)
    x = nn.utils.parameters_to_vector(model.parameters()).tolist()
    true = mmx.worst_case(squared_error, model, y).value
    print(json.dumps({"from": seen[0], "value": result.value, "true": true, "x": x}))
    dist.destroy_process_group()


def launch(folder, name, checkpoint):
    files = [folder / name, folder / checkpoint]
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "experiments.kill_a_rank", str(rank), *files],
            env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        for rank in range(RANKS)
    ]
    outputs = [json.loads(rank.communicate()[0] or "null") for rank in ranks]
    print(f"{name}: exit codes {[rank.returncode for rank in ranks]}", flush=True)
    return outputs


def main():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        whole = launch(folder, "unbroken", "whole.pt")
        launch(folder, "killed", "broken.pt")
        resumed = launch(folder, "resumed", "broken.pt")
    first = resumed[0]
    same = all((r["x"], r["value"]) == (first["x"], first["value"]) for r in whole + resumed)
    print(f"resumed at iteration {first['from']}; value {first['value']}, checked {first['true']}")
    print(f"all ranks of both runs agree to the last bit: {same}")
    sys.exit(not (same and first["from"] > 0))


if __name__ == "__main__":
    if sys.argv[1:]:
        run_rank(int(sys.argv[1]), *sys.argv[2:], mortal=sys.argv[2].endswith("killed"))
    else:
        main()
