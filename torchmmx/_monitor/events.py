"""Removing from a TensorBoard folder the events that an earlier call of the solver wrote there.

TensorBoard's own purge leaves the curves that a later call does not write again, and its HParams
tab keeps a run's first settings for ever. So the event files themselves are cut.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .atomic import rename, replacing

# The prefixes of the tags that we write.
_SECTIONS = (
    "objective/", "members/", "convergence/", "parameters/", "steps/", "log10/", "worst_y/",
    "final/", "certificate/", "design/",
)  # fmt: skip
_SHARED = ("_hparams_/", "custom_scalars__config__")  # a user's own writer may have these too
# An event file is a sequence of TFRecords: a header, one serialised event, and a checksum.
_HEADER = struct.Struct("<QI")  # the length of the event, and the checksum of that length
_CHECKSUM = 4  # bytes


def withdraw(folder: Path, first_step: int) -> None:
    """Drop our events from `first_step` on. A file that holds anyone else's is left alone.

    From step 0 on, the events belong to another run and not to an earlier part of this one. Its
    files are then kept, under names that TensorBoard ignores.
    """
    for path in sorted(folder.glob("events.out.tfevents.*")):
        with suppress(OSError):  # stale curves must not stop a run
            content = path.read_bytes()
            kept = _before(first_step, content)
            if kept is None:
                continue
            if first_step == 0:
                rename(path, path.with_name(path.name.replace("events.out.tfevents", "replaced")))
            elif len(kept) < len(content):
                with replacing(path) as file:
                    file.write(kept)


def _before(step: int, content: bytes) -> bytes | None:
    """The records of an event file that precede `step`. None if the file is not all ours."""
    from google.protobuf.message import DecodeError
    from tensorboard.compat.proto.event_pb2 import Event

    kept = []
    ours = False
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
    """Each whole record of an event file, with its header and checksum.

    TensorBoard's own reader would take seconds to verify the checksums. A last record that a kill
    has cut short is left out.
    """
    start = 0
    while start + _HEADER.size <= len(content):
        end = start + _HEADER.size + _HEADER.unpack_from(content, start)[0] + _CHECKSUM
        if end <= len(content):
            yield content[start:end]
        start = end
