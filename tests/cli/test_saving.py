import errno
import gzip
import os
from pathlib import Path

import pytest

from slicd.cli.saving import check_destinations, save
from slicd.errors import InputError, SlicdError


def test_a_failure_leaves_the_earlier_file_and_no_scrap(tmp_path):
    def chunks():
        yield b"new"
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "report").write_bytes(b"old")
    with pytest.raises(SlicdError, match="No space left"):
        save(path, chunks())
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


def test_gz_compresses_and_a_link_stays_a_link(tmp_path):
    (link := tmp_path / "latest.gz").symlink_to(tmp_path / "monday")
    save(link, [b"one ", b"two"])
    assert link.is_symlink()
    assert gzip.decompress((tmp_path / "monday").read_bytes()) == b"one two"


def test_a_link_to_an_input_is_that_input(tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "input")
    with pytest.raises(InputError, match="is an input"):
        check_destinations([link], [tmp_path / "input"])


def test_a_pipe_is_written_in_place():
    reading, writing = os.pipe()
    with os.fdopen(reading, "rb") as pipe, os.fdopen(writing, "wb"):
        save(Path(f"/dev/fd/{writing}"), [b"through"])
        assert pipe.read(7) == b"through"
