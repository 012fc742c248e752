"""Runs a command in this process, which spares each test the imports and the kernels' loading."""

from typer.testing import CliRunner

from slicd.cli import app


def output(*words):
    """What it printed. An InputError or SlicdError comes through as itself."""
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout
