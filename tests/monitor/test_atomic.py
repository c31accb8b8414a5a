import errno

import pytest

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
