"""Running the command line, in this process or in a new one."""

import json
import os
import subprocess
import sys
from pathlib import Path

from typer.testing import CliRunner

from tvrecon.cli import app

ROOT = Path(__file__).parents[2]


def tvrecon(*arguments, status=0):
    result = CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Traceback" not in result.output
    return result


def reported(*arguments, status=0):
    """The report's entries by file name. It is written to the working directory."""
    tvrecon(*arguments, "--report", "report.json", status=status)
    files = json.loads(Path("report.json").read_text())["files"]
    return {Path(entry["input"]).name: entry for entry in files}


def python(code, *arguments, **environment):
    """The standard output of a new interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def names_in(folder):
    """Hidden files included."""
    return sorted(str(p.relative_to(folder)) for p in Path(folder).rglob("*") if p.is_file())
