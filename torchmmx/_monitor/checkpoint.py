"""Checkpoint files, and when to write them.

A file is a `torch.save` of {"format": FORMAT, "version": VERSION, "kind": ..., "state": ...}.
The layout of the state belongs to the function that `kind` names.
"""

import os
import time
import zipfile
from collections.abc import Callable
from enum import Enum
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy
import torch

from .atomic import replacing, writing

FORMAT = "torchmmx checkpoint"  # tells our files from any other that torch.save wrote
VERSION = 1  # a file with any other is refused
_PLAIN = {int, float, bool, str, type(None)}  # types that `weights_only` loads as they are
_SHARE_OF_TIME = 0.05  # that a run may spend on writing checkpoints


@runtime_checkable
class Store(Protocol):
    """Where a run keeps its state: a file of its own, or a part of a design's checkpoint."""

    def load(self) -> dict[str, Any] | None: ...

    def save(self, state: dict[str, Any]) -> None: ...


class CheckpointFile:
    """One file that holds plain data. `kind` says which function's state it is."""

    def __init__(self, path: str | os.PathLike[str], kind: str = "minimax") -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {type(path).__name__}.")
        self.path = Path(path)
        self.kind = kind
        if self.path.is_dir():
            raise ValueError(
                f"checkpoint {self.path} is a folder. Name a file, such as "
                f"{self.path / 'checkpoint.pt'}."
            )

    def __str__(self) -> str:
        return str(self.path)

    def load(self) -> dict[str, Any] | None:
        """The saved state, on the CPU; None if there is no file yet."""
        if not self.path.exists():
            return None
        content = self._read()
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise unusable(self, "it was not written by torchmmx")
        if content.get("version") != VERSION:
            raise ValueError(
                f"checkpoint {self} has format version {content.get('version')}, and this torchmmx "
                f"reads version {VERSION}. Upgrade torchmmx. The file is unchanged."
            )
        if content.get("kind") != self.kind or not isinstance(content.get("state"), dict):
            raise unusable(self, f"it belongs to another problem, not to a {self.kind} run")
        return dict(content["state"])

    def save(self, state: dict[str, Any]) -> None:
        content = {"format": FORMAT, "version": VERSION, "kind": self.kind, "state": state}
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as file:
            torch.save(_plain(content), file)

    def _read(self) -> object:
        """The file's content. `weights_only` keeps a file from running code as it is loaded."""
        with self.path.open("rb") as file:
            try:
                # torch.load does not check the checksums that torch.save wrote.
                if zipfile.ZipFile(file).testzip() is None:
                    file.seek(0)
                    return torch.load(file, map_location="cpu", weights_only=True)
            except Exception as error:  # a damaged archive or pickle fails in many ways
                raise unusable(self, "it is truncated, damaged or not a checkpoint") from error
        raise unusable(self, "it is damaged")


def as_store(checkpoint: str | os.PathLike[str] | Store | None) -> Store | None:
    if checkpoint is None or isinstance(checkpoint, Store):
        return checkpoint
    return CheckpointFile(checkpoint)


def unusable(store: Store | str | None, why: str) -> ValueError:
    """The error for a checkpoint that cannot be resumed, with the remedy."""
    return ValueError(
        f"cannot resume from checkpoint {store}: {why}. The file is unchanged. "
        "To start afresh, move it away or choose another path."
    )


def _plain(value: Any) -> Any:
    """Without the subclasses and NumPy numbers that `weights_only` would refuse to load."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, list | tuple):
        entries = [entry if type(entry) in _PLAIN else _plain(entry) for entry in value]
        return entries if isinstance(value, list) else tuple(entries)
    if isinstance(value, dict):
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    return _plain_leaf(value)


def _plain_leaf(value: Any) -> Any:
    if isinstance(value, numpy.ndarray | numpy.generic):
        return value.tolist()
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, torch.Tensor):
        return value if type(value) is torch.Tensor else value.detach().as_subclass(torch.Tensor)
    for base in (int, float, str):
        if isinstance(value, base):
            return base(value)
    return value


class Saver:
    """Saves at every call, unless saving would then take over `_SHARE_OF_TIME` of the run."""

    def __init__(self, store: Store, snapshot: Callable[[], dict[str, Any]]) -> None:
        self._store = store
        self._snapshot = snapshot
        self._due = 0.0  # the earliest time of the next save that is not forced

    def __call__(self, force: bool) -> None:
        began = time.monotonic()
        if force or began >= self._due:
            self._store.save(self._snapshot())
            self._due = began + (time.monotonic() - began) / _SHARE_OF_TIME
