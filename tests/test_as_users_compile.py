"""Most tests run unoptimised, for speed. These run in the program that users get."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

# Others that rest on rounding, on buffers or on the partitioner, by the number of devices.
AGAIN = {
    1: [
        "loop/test_stepper.py::test_a_result_does_not_depend_on_when_the_loop_is_fused",
        "hard_cases/test_conditioning.py",
        "hard_cases/test_hard_numbers.py::test_scales_and_offsets[float32-cases1-auto]",
        "hard_cases/test_hard_numbers.py::test_rosenbrock_in_float32_and_again_from_its_answer",
        "hard_cases/test_walls.py::test_the_minimum_is_found_at_the_wall",
        "solver/test_watching.py::test_a_watched_solve_takes_the_same_steps[options0]",
        "loop/test_slots.py::test_a_large_batch_keeps_each_lanes_answer",
        "xla/test_programs.py::test_vectors_are_overwritten_in_place",
    ],
    4: [
        "frontends/test_sharding.py::test_a_sharded_solve_stays_sharded[{}-AxisType.Auto]",
        "frontends/test_sharding.py::test_a_sharded_solve_stays_sharded[{}-AxisType.Explicit]",
    ],
}


def passes(devices, *tests):
    options = ["-q", "-p", "no:cacheprovider", f"--as-users={devices}"]
    env = {name: v for name, v in os.environ.items() if not re.search("XDIST|XLA_FLAGS", name)}
    command = [sys.executable, "-m", "pytest", *options, *tests]
    run = subprocess.run(
        command, cwd=Path(__file__).parent, env=env, capture_output=True, text=True, timeout=1200
    )
    print(run.stdout, run.stderr)
    return run.returncode == 0


def test_a_whole_file_with_the_optimiser(optimised_file):
    assert passes(1, optimised_file)


@pytest.mark.cpu("a GPU compiles every test as users do")
@pytest.mark.parametrize("devices", AGAIN)
def test_a_sample_with_the_optimiser_and_real_devices(devices):
    assert passes(devices, *AGAIN[devices])
