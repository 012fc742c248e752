"""Scores the command line on recordings from a generator that shares no code with slicd."""

import shlex
import subprocess
import sys

import pytest

from tests.needs import shared

CASES = [
    "published",
    "published_joint",
    "independent",
    "openeca",
    "heating",
    "kirchhoff",
    "quiet",
    "dirty",
    "wiring",
    "drift",
]


@pytest.mark.parametrize("case", CASES)
def test_acceptance_case(case):
    command = shlex.join([sys.executable, "-m", "slicd"])
    done = subprocess.run(
        [sys.executable, "-B", shared("acceptance/check.py"), case, "--slicd", command],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.stdout.startswith(f"ok   {case}:"), done.stdout + done.stderr
