"""`evaluate` beside AutoAttack, on six models that hide their gradients or fool an attack.

    pip install --no-deps pyautoattack==0.2.0
    python -m experiments.training.masking

Each wraps one small network, trained on scikit-learn's digits, and is attacked at Linf 0.1.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import torch
from pyautoattack import AutoAttack
from sklearn.datasets import load_digits
from torch import Tensor, nn

from experiments.training.report import print_table
from torchmmx import robust

EPS, CLIP, DRAWS = 0.1, (0, 1), 20
DEFENCES: dict[str, Callable[[nn.Module, Tensor], Tensor]] = {
    "Rounds to 8 bits": lambda net, x: net((255 * x).round() / 255),
    "Thresholds its input": lambda net, x: net((x > 0.5).float() + 0 * x),
    "Saturated softmax": lambda net, x: (100 * net(x)).softmax(1),
    "Ripples on its input": lambda net, x: net(x + 0.002 * (5000 * x).sin()),
    "Reversed gradient": lambda net, x: net(2 * x.detach() - x),
    "Random noise": lambda net, x: net(x + 0.1 * torch.randn_like(x)),
}


class Defended(nn.Module):
    def __init__(self, net: nn.Module, name: str) -> None:
        super().__init__()
        self.net, self.defence = net, DEFENCES[name]

    def forward(self, images: Tensor) -> Tensor:
        return self.defence(self.net, images)


def trained(images: Tensor, labels: Tensor) -> nn.Module:
    net = nn.Sequential(nn.Flatten(), nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 10))
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(images), labels).backward()
        optimizer.step()
    return net


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--judge", type=int, default=200, help="test images")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    data = load_digits()
    images, labels = torch.tensor(data.images[:, None] / 16).float(), torch.tensor(data.target)
    net = trained(images[:1200], labels[:1200])
    images, labels = images[1200:][: options.judge], labels[1200:][: options.judge]
    rows = []
    for name in DEFENCES:
        model, start = Defended(net, name).eval(), time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = robust.evaluate(model, [(images, labels)], EPS, clip=CLIP, progress=False)
        middle = time.process_time()
        version = "rand" if name == "Random noise" else "standard"
        judge = AutoAttack(model, eps=EPS, seed=0, version=version)
        worst = judge.run_standard_evaluation(images, labels, batch_size=len(images))[0]
        left = torch.stack([model(worst).argmax(1) == labels for _ in range(DRAWS)]).float().mean()
        times = f"{middle - start:.1f}, {time.process_time() - middle:.1f}"
        rows.append([name, f"{100 * found.robust_accuracy:.1f}", f"{100 * left:.1f}", times])
        print(*rows[-1], *(str(warning.message)[:40] for warning in caught), flush=True)
    print_table(["The model", "evaluate %", "AutoAttack %", "CPU s of each"], rows)


if __name__ == "__main__":
    main()
