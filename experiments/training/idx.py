"""Images and labels from a folder of IDX files, gzipped or not."""

import gzip
import struct
from pathlib import Path

import torch
from torch import Tensor

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")


def load(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """Images (N, 1, H, W) in [0, 1] and labels (N,) of the split "train" or "t10k"."""
    images = _read(folder / f"{split}-images-idx3-ubyte")
    labels = _read(folder / f"{split}-labels-idx1-ubyte")
    return images[:, None] / 255, labels.long()


def _read(path: Path) -> Tensor:
    packed = path.with_name(path.name + ".gz")
    if not path.exists() and not packed.exists():
        raise SystemExit(
            f"{path} is missing. Install Debian's dataset-fashion-mnist, or name a folder of IDX "
            "files with --data."
        )
    data = path.read_bytes() if path.exists() else gzip.decompress(packed.read_bytes())
    dimensions = data[3]
    shape = struct.unpack_from(f">{dimensions}I", data, 4)
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)[4 + 4 * dimensions :].view(shape)
