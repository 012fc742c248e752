"""Starts libFuzzer on a fresh corpus. Its own flags may follow on the command line."""

import sys
import tempfile
from pathlib import Path

import atheris


def fuzz(try_one, seeds, **options):
    """An input that fails is kept in the folder whose name is printed."""
    folder = Path(tempfile.mkdtemp(prefix="slicd-fuzz-"))
    (corpus := folder / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        try_one(seed)  # compiles the kernels, which would look like a hang
        (corpus / f"seed-{number}").write_bytes(seed)
    print(f"corpus and findings: {folder}", file=sys.stderr)
    defaults = ["-max_total_time=600", "-timeout=20", f"-artifact_prefix={folder}/"]
    # atheris keeps the array that each traced comparison gives, so the process grows by itself.
    defaults += "-rss_limit_mb=8192", "-malloc_limit_mb=512"
    atheris.Setup([sys.argv[0], *defaults, *sys.argv[1:], str(corpus)], try_one, **options)
    atheris.Fuzz()
