"""Most tests run unoptimised, for speed. These run in the program that users get."""

import os
import re
import subprocess
import sys
from pathlib import Path


def test_a_group_with_the_optimiser(optimised):
    devices = 4 if "sharding" in optimised[0] else 1
    options = ["-q", "-p", "no:cacheprovider", f"--as-users={devices}"]
    env = {name: v for name, v in os.environ.items() if not re.search("XDIST|XLA_FLAGS", name)}
    command = [sys.executable, "-m", "pytest", *options, *optimised]
    run = subprocess.run(
        command, cwd=Path(__file__).parent, env=env, capture_output=True, text=True, timeout=1800
    )
    assert run.returncode == 0, run.stdout + run.stderr
