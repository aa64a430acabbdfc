"""Most tests run unoptimised, for speed. These are run again in the program that users get."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

AGAIN = {
    "hard_cases/test_hard_numbers.py": 1,
    "hard_cases/test_walls.py hard_cases/test_units.py hard_cases/test_conditioning.py": 1,
    "hard_cases/test_domains.py solver/test_watching.py": 1,
    "xla/test_lanes.py xla/test_programs.py::test_vectors_are_overwritten_in_place": 1,
    "drivers/test_sharding.py": 4,
}


@pytest.mark.cpu("a GPU compiles every test as users do")
@pytest.mark.parametrize(
    ("tests", "devices"), AGAIN.items(), ids=lambda value: str(value).split()[0]
)
def test_with_the_optimiser_and_real_devices(tests, devices):
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            f"--as-users={devices}",
            *tests.split(),
        ],
        cwd=Path(__file__).parent,
        env={name: value for name, value in os.environ.items() if "XDIST" not in name},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
