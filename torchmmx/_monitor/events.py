"""Taking back what an earlier call wrote to a TensorBoard folder.

TensorBoard's own purge leaves the curves that a later call does not write again, and its HParams
tab keeps a run's first settings for ever. So the event files themselves are cut.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .atomic import rename, replacing

_SECTIONS = (
    "objective/", "members/", "convergence/", "parameters/", "steps/", "log10/", "worst_y/",
    "final/", "certificate/", "design/",
)  # fmt: skip
_SHARED = ("_hparams_/", "custom_scalars__config__")  # a user's own writer may have these too
_HEADER, _CHECKSUM = struct.Struct("<QI"), 4  # a record: its length and that one's checksum first


def withdraw(folder: Path, first_step: int) -> None:
    """Drop our events from `first_step` on. A file that holds anyone else's is left alone.

    For step 0 they are another run's, so its files are kept, under names that TensorBoard ignores.
    """
    for path in sorted(folder.glob("events.out.tfevents.*")):
        with suppress(OSError):  # stale curves must not stop a run
            content = path.read_bytes()
            kept = _before(first_step, content)
            if kept is not None and first_step == 0:
                rename(path, path.with_name(path.name.replace("events.out.tfevents", "replaced")))
            elif kept is not None and len(kept) < len(content):
                with replacing(path) as file:
                    file.write(kept)


def _before(step: int, content: bytes) -> bytes | None:
    """The records of an event file that precede `step`. None if the file is not all ours."""
    from google.protobuf.message import DecodeError
    from tensorboard.compat.proto.event_pb2 import Event

    kept, ours = [], False
    for record in _records(content):
        try:
            event = Event.FromString(record[_HEADER.size : -_CHECKSUM])
        except DecodeError:
            return None
        tags = [value.tag for value in event.summary.value if not value.tag.startswith(_SHARED)]
        if event.HasField("graph_def") or not all(tag.startswith(_SECTIONS) for tag in tags):
            return None
        ours |= bool(tags)
        if event.step < step:
            kept.append(record)
    return b"".join(kept) if ours else None


def _records(content: bytes) -> Iterator[bytes]:
    """With their checksums, which TensorBoard's reader would take seconds to compute anew.

    A last record that a kill has cut short is left out.
    """
    start = 0
    while start + _HEADER.size <= len(content):
        end = start + _HEADER.size + _HEADER.unpack_from(content, start)[0] + _CHECKSUM
        if end <= len(content):
            yield content[start:end]
        start = end
