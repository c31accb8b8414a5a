import errno
import os
import time

import pytest
import torch

from torchmmx._monitor.atomic import replacing


def test_a_failed_write_leaves_the_previous_file_whole(tmp_path):
    path = tmp_path / "result.json"
    with replacing(path) as file:
        file.write(b"first")
    with pytest.raises(OSError, match="full"), replacing(path) as file:
        file.write(b"sec")
        raise OSError(errno.ENOSPC, "the disk is full")
    assert path.read_bytes() == b"first"
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_gives_one_plain_message_even_under_torch_save(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with (
        pytest.raises(OSError, match="cannot write .*solution.pt: No space.*make room") as caught,
        replacing(tmp_path / "solution.pt") as file,
    ):
        torch.save(torch.ones(3), file)
    assert caught.value.errno == errno.ENOSPC


def test_a_rename_waits_while_another_program_holds_the_file(tmp_path, monkeypatch):
    def replace(source, target, real=os.replace):
        if len(pauses) < held_for:
            raise PermissionError(errno.EACCES, "Access is denied")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(time, "sleep", lambda seconds: pauses.append(seconds))
    path, pauses, held_for = tmp_path / "schedule.csv", [], 3
    with replacing(path) as file:
        file.write(b"first")
    held_for = 1000
    with pytest.raises(PermissionError, match="close any program"), replacing(path) as file:
        file.write(b"second")
    assert path.read_bytes() == b"first"
