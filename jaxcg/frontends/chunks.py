"""`jaxcg.map`: a batch in chunks of one compiled size, over a CPU's cores or several devices."""

import functools
import math
import os
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from jaxcg._checks import check_static_count, is_traced
from jaxcg._vectors import Tree
from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.platform import on_cpu
from jaxcg._xla.staging import Staged, holds_refs, stage
from jaxcg.loop.stepper import epoch

# Rows in a chunk by default. On a CPU, more would gain under a tenth, and delay Ctrl-C.
_MOST_ON_A_CPU, _MOST_ELSEWHERE, _MOST_BYTES = 1024, 65_536, 2**26


def map(
    f: Callable[[Tree], Tree],
    rows: Tree,
    batch_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Tree:
    """`jax.lax.map` on every core: `f` of each row, with the results stacked in order.

    Only a few chunks of `rows` are read at a time, so it may be a memory-mapped file. Under `jit`,
    `vmap` or `grad` this is `lax.map`.

    Args:
        f: A function of one row, such as a solve.
        rows: An array or a pytree of arrays, with a row for each index of the first axis.
        batch_size: The rows in a chunk. By default at most 1,024 on a CPU.
        workers: How many chunks run at once, which changes no result. By default one for each
            core of a CPU, and otherwise one for each device.
        progress: Whether to show a progress bar.

    Returns:
        What `f` returns, with a first axis for the rows.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> root = lambda c: jaxcg.minimize(lambda x: x**4 / 4 - c * x, 1.0).x
        >>> print(jaxcg.map(root, jnp.array([8.0, 27.0])).round(3))
        [2. 3.]
    """
    for name, count in {"batch_size": batch_size, "workers": workers}.items():
        if count is not None:
            check_static_count(name, count, 1)
    leaves = jax.tree.leaves(rows)
    if len(lengths := {np.shape(leaf)[:1] for leaf in leaves}) != 1 or () in lengths:
        raise ValueError(
            "rows must be arrays whose first axes have one length; got the shapes "
            f"{[np.shape(leaf) for leaf in leaves[:6]]}."
        )
    n, devices = np.shape(leaves[0])[0], _devices()
    if not isinstance(n, int) or n == 0:
        return jax.vmap(f)(rows)
    size = min(batch_size or _chunk_size(leaves, n, len(devices)), n)
    if not (is_traced(rows) or is_traced(epoch())):
        staged = stage(f, jax.tree.map(lambda leaf: _type(leaf, leaf.shape[1:]), rows))
        if not (is_traced(staged) or holds_refs(staged)):
            workers = workers or (_cores() if on_cpu() else len(devices))
            return _in_chunks(staged, leaves, size, devices, workers, progress)
    return lax.map(f, rows, batch_size=size)


def _in_chunks(
    staged: Staged, leaves: list[Any], size: int, devices: list[Any], workers: int, progress: bool
) -> Tree:
    n, x64 = len(leaves[0]), jax.enable_x64.value
    starts, (outputs, structure) = range(0, n, size), jax.tree.flatten(staged.output)
    devices = devices[: min(workers, len(starts))]
    chunk = tuple(_type(leaf, (size, *leaf.shape[1:])) for leaf in leaves)
    types = tuple(_type(leaf, np.shape(leaf)) for leaf in staged.constants), chunk
    programs = [_compiled(staged.program, types, device, int(epoch())) for device in devices]
    constants = [jax.device_put(staged.constants, device) for device in devices]
    leaves = [
        np.asarray(leaf) if isinstance(leaf, Array) and not _is_key(leaf) else leaf
        for leaf in leaves
    ]
    results = [np.empty((n, *t.shape[1:]), t.dtype) for t in programs[0].out_info]

    def solve(number: int, start: int) -> int:
        k, count = number % len(devices), min(size, n - start)
        with jax.enable_x64(x64):  # which holds only for the thread that sets it
            # The last chunk is filled up with copies of its last row.
            index = np.minimum(np.arange(size), count - 1)
            own = tuple(leaf[start : start + count][index] for leaf in leaves)
            found = programs[k](constants[k], jax.device_put(own, devices[k]))
        for result, part in zip(results, found, strict=True):
            result[start : start + count] = np.asarray(part)[:count]
        return count

    pool = futures.ThreadPoolExecutor(workers, thread_name_prefix="jaxcg-map")
    try:
        with tqdm(total=n, unit="row", disable=not progress) as bar:
            for done in futures.as_completed([pool.submit(solve, *at) for at in enumerate(starts)]):
                bar.update(done.result())
    finally:  # after an error or Ctrl-C, no further chunk starts, and none is waited for
        pool.shutdown(wait=False, cancel_futures=True)
    return structure.unflatten(
        jax.random.wrap_key_data(a, impl=jax.random.key_impl(jnp.zeros((), t.dtype)))
        if _is_key(t)
        else a
        for a, t in zip(jax.device_put(results), outputs, strict=True)
    )


@functools.lru_cache(maxsize=32)
def _compiled(program: Keyed, types: Any, device: Any, _epoch: int) -> Any:
    def jaxcg_chunk(constants: list[Array], rows: tuple[Array, ...]) -> list[Array]:
        found = jax.tree.leaves(jax.vmap(Staged(constants, program).__call__)(rows))
        return [jax.random.key_data(a) if _is_key(a) else a for a in found]

    here = jax.sharding.make_single_device_sharding(device)
    return jax.jit(jaxcg_chunk, in_shardings=here).lower(list(types[0]), types[1]).compile()


def _chunk_size(leaves: list[Any], n: int, devices: int) -> int:
    """At least two chunks for each core, so that a slow one is made up for."""
    row_bytes = sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in leaves)
    most, chunks = (_MOST_ON_A_CPU, 2 * _cores()) if on_cpu() else (_MOST_ELSEWHERE, devices)
    return max(min(most, math.ceil(n / chunks), _MOST_BYTES // max(row_bytes, 1)), 1)


def _devices() -> list[Any]:
    """A CPU's devices share its cores, so one of them will do."""
    default = jax.default_device.value
    local = jax.local_devices(backend=default) if isinstance(default, str | None) else [default]
    return local[:1] if on_cpu() else local


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _type(leaf: Any, shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
    return jax.ShapeDtypeStruct(
        shape, jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    )


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
