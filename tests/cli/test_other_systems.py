"""What Windows and macOS do differently, as far as Linux can play it."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchmmx as mmx
from tests.solver.cases import everything
from torchmmx import design
from torchmmx._inner.mps import HostFallback
from torchmmx.problems import catalog

from .samples import write

ROOT = Path(__file__).parents[2]
OWN_DATASET = """
import torch
import torchmmx as mmx
from torchmmx import robust

with open("loads", "a") as loads:
    loads.write("x")

class Data(torch.utils.data.Dataset):
    def __len__(self):
        return 4
    def __getitem__(self, i):
        return torch.tensor([i / 4]), i % 2, i // 2

def problem():
    workers = {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "spawn"}
    f = robust.LoaderGroupLoss(torch.utils.data.DataLoader(Data(), 4, **workers), 2)
    return {"f": f, "x0": torch.nn.Linear(1, 2), "y": mmx.Finite(2)}
"""


def test_a_legacy_code_page_costs_no_result(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    problem = catalog()["box-lucas"].problem() | {"parameters": ("θ1", "θ2")}
    assert design.optimize(**problem, max_iter=0, verbose=True).status == "iteration_limit"
    assert rb"\u03b81" in stream.buffer.getvalue()


def test_a_problem_file_may_print_what_the_code_page_lacks(tmp_path):
    code = """
import torch
import torchmmx as mmx

def problem():
    print("é θ")
    return {"f": lambda x, y: (x - y).square().sum(1), "x0": torch.ones(1), "y": mmx.Finite([0.0])}
"""
    (tmp_path / "mine.py").write_text(code, encoding="utf-8")
    output = subprocess.check_output(
        [sys.executable, "-m", "torchmmx", "run", tmp_path / "mine.py", "--out", tmp_path / "out"],
        cwd=ROOT,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert b"\xe9 \\u03b8" in output


def test_spawned_workers_find_the_problem_files_dataset(cli):
    write(OWN_DATASET)
    cli("run mine.py --out out --max-iter 0")
    assert Path("out/result.json").exists()
    assert Path("loads").read_text() == "xx"  # the command, and one worker for all the passes


def test_a_tree_without_the_symlink_runs_in_place(tmp_path):
    for name in ("torchmmx", "problems"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("problems"))
    (tmp_path / "torchmmx" / "problems").write_text("../problems")
    code = "import importlib.util as u; print(u.find_spec('torchmmx.problems').origin)"
    origin = subprocess.check_output([sys.executable, "-ESc", code], cwd=tmp_path, text=True)
    assert Path(origin.strip()).samefile(tmp_path / "problems" / "__init__.py")


def test_an_operation_that_mps_lacks_is_tried_again_on_the_host():
    class Lacking(TorchFunctionMode):
        calls = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func is torch.linalg.lu_solve:
                self.calls += 1
                if self.calls % 2:
                    raise NotImplementedError
            return func(*args, **kwargs or {})

    problem = everything() | {"hessian": "lbfgs", "max_iter": 3}
    with Lacking() as lacking, HostFallback(torch.device("cpu")):
        result = mmx.minimax(**problem)
    assert lacking.calls and result.value == pytest.approx(mmx.minimax(**problem).value)
