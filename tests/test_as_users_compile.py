"""Most tests run unoptimised, for speed. These are run again in the program that users get."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# Those that rest on rounding, on buffers or on the partitioner, by the number of devices.
AGAIN = {
    1: [
        "hard_cases/test_conditioning.py",
        "hard_cases/test_domains.py::test_a_minimum_on_the_edge_fails_quickly_and_suggests_bounds",
        "hard_cases/test_hard_numbers.py::test_scales_and_offsets",
        "hard_cases/test_hard_numbers.py::test_rosenbrock_in_float32_and_again_from_its_answer",
        "hard_cases/test_walls.py::test_the_minimum_is_found_at_the_wall",
        "solver/test_watching.py::test_a_watched_solve_takes_the_same_steps",
        "xla/test_lanes.py::test_a_large_batch_keeps_each_lanes_answer",
        "xla/test_programs.py::test_vectors_are_overwritten_in_place",
    ],
    4: [
        "drivers/test_sharding.py::test_a_sharded_solve_stays_sharded[{}-AxisType.Auto]",
        "drivers/test_sharding.py::test_a_sharded_solve_stays_sharded[{}-AxisType.Explicit]",
        "drivers/test_sharding.py::test_a_sharded_batch",
    ],
}


@pytest.mark.cpu("a GPU compiles every test as users do")
@pytest.mark.parametrize("devices", AGAIN)
def test_with_the_optimiser_and_real_devices(devices):
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            f"--as-users={devices}",
            *AGAIN[devices],
        ],
        cwd=Path(__file__).parent,
        env={name: value for name, value in os.environ.items() if "XDIST" not in name},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
