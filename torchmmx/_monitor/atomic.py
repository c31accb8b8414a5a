"""Writing a file so that a crash or a full disk leaves the previous one whole."""

import io
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# Seconds between tries to replace a file that another program holds. They outlast a virus scanner,
# and end soon because a spreadsheet may keep the file open for hours.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` once the block has ended well."""
    target = Path(path)
    # A fixed name, so that the next write clears away whatever a killed process left. TensorBoard
    # would read any file with "tfevents" in its name.
    partial = target.with_name(f".{target.name.replace('tfevents', 'events')}.partial")
    # Through a buffer, since torch.save turns a full disk into an obscure RuntimeError.
    buffer = io.BytesIO()
    try:
        with writing(target):
            yield buffer
            with partial.open("wb") as file:
                file.write(buffer.getbuffer())
                file.flush()
                os.fsync(file.fileno())
            rename(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Give every failure to write the same plain message."""
    try:
        yield
    except OSError as error:
        remedy = "make room or fix the folder"
        if isinstance(error, PermissionError):
            remedy = "close any program that has it open, or fix the permissions"
        raise OSError(
            error.errno,
            f"cannot write {path}: {error.strerror or error}. Any earlier file is unchanged, and "
            f"any earlier checkpoint is whole: {remedy}, and run again to resume.",
        ) from error


def rename(source: Path, target: Path) -> None:
    """`os.replace`, with retries: Windows refuses while another program has either file open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(pause)
    os.replace(source, target)
