"""Clusters, control, data assimilation and imaging."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from skimage import data, transform

from benchmarks.models.statistical import Model


def _variation(image: Array, smoothing: float) -> Array:
    down, across = jnp.diff(image, axis=0)[:, 1:], jnp.diff(image, axis=1)[1:]
    return jnp.sum(jnp.sqrt(smoothing**2 + down**2 + across**2))


def cluster() -> Model:
    """108 Lennard-Jones atoms, from a shaken lattice."""
    sites = np.array([site for site in np.ndindex(6, 6, 6) if sum(site) % 2 == 0]) * 0.8
    apart = 1 - np.eye(len(sites))

    def fun(x: Array) -> Array:
        squares = sum((z[:, None] - z) ** 2 for z in x.reshape(3, -1))
        attraction = apart / (squares + 1 - apart) ** 3
        return 2 * jnp.sum(attraction**2 - attraction)

    return fun, sites.T.ravel() + 0.08 * np.random.default_rng(0).normal(size=sites.size)


def control() -> Model:
    """The forces that swing up a pendulum on a cart."""

    def step(state: Array, force: Array) -> tuple[Array, None]:
        _, angle, speed, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = (force + 0.3 * sin * (spin**2 + 9.8 * cos)) / (1 + 0.3 * sin**2)
        return state + 0.01 * jnp.stack([speed, spin, push, -push * cos - 9.8 * sin]), None

    def fun(forces: Array) -> Array:
        miss = jax.lax.scan(step, jnp.zeros(4), forces)[0] - np.array([0, np.pi, 0, 0])
        return 100 * miss @ miss + 0.01 * forces @ forces + jnp.sum(jnp.diff(forces) ** 2)

    return fun, np.sin(np.linspace(0, 9, 300))


def double_well() -> Model:
    """The forces that bring a particle to rest on top of a barrier, where it is unstable."""

    def step(state: Array, force: Array) -> tuple[Array, Array]:
        position = state[0]
        speed = state[1] + 0.03 * (force + 3 * (position - position**3))
        return jnp.stack([position + 0.03 * speed, speed]), 0.1 * force**2 + position**2

    def fun(forces: Array) -> Array:
        end, running = jax.lax.scan(step, jnp.array([1.0, 0.0]), forces)
        return 0.03 * jnp.sum(running) + 20 * end @ end

    return fun, np.full(200, -0.3)


def pendulum() -> Model:
    """The torques that swing a pendulum up, and keep it there."""

    def step(state: Array, torque: Array) -> tuple[Array, Array]:
        spin = state[1] + 0.04 * (torque - 4 * jnp.sin(state[0]))
        cost = 0.1 * torque**2 + (state[0] - np.pi) ** 2
        return jnp.stack([state[0] + 0.04 * spin, spin]), cost

    def fun(torques: Array) -> Array:
        end, running = jax.lax.scan(step, jnp.zeros(2), torques)
        return 0.04 * jnp.sum(running) + 10 * ((end[0] - np.pi) ** 2 + end[1] ** 2)

    return fun, np.full(120, 0.5)


def assimilation() -> Model:
    """The start of a Lorenz-96 run, from noisy sightings of every second variable."""
    rng = np.random.default_rng(0)

    def run(x: Array, steps: int) -> Array:
        def rate(x: Array) -> Array:
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

        return jax.lax.scan(lambda x, _: (x + rate(x + rate(x) / 80) / 40,) * 2, x, length=steps)[1]

    truth = run(rng.normal(size=400), 300)[-1]
    sightings = run(truth, 24)[3::4, ::2] + 0.2 * rng.normal(size=(6, 200))
    prior = np.array(truth) + 0.5 * rng.normal(size=400)

    def fun(x: Array) -> Array:
        return 25 * jnp.sum((run(x, 24)[3::4, ::2] - sightings) ** 2) + jnp.sum((x - prior) ** 2)

    return fun, prior


def deblurring() -> Model:
    """A photograph of 60 × 60 pixels, with total variation."""
    frequencies = np.fft.fftfreq(60)[:, None] ** 2 + np.fft.rfftfreq(60) ** 2

    def blur(image: Array) -> Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(image) * np.exp(-40 * frequencies))

    seen = blur(transform.resize(data.camera(), (60, 60)))
    seen += 0.01 * np.random.default_rng(0).normal(size=seen.shape)

    def fun(x: Array) -> Array:
        image = x.reshape(60, 60)
        return jnp.sum((blur(image) - seen) ** 2) + 1e-3 * _variation(image, 0.01)

    return fun, np.ravel(seen)


def tomography() -> Model:
    """A phantom of 32 × 32 pixels, from photon counts at twenty angles."""
    angles, (row, column) = np.linspace(0, np.pi, 20, endpoint=False), np.indices((32, 32)) - 15.5
    offsets = np.outer(np.cos(angles), row) + np.outer(np.sin(angles), column)
    rays = np.maximum(1 - np.abs(offsets[:, None] - np.arange(-16, 17)[:, None]), 0)
    rays = rays.reshape(-1, 1024) / 4
    truth = transform.resize(data.shepp_logan_phantom(), (32, 32)).ravel()
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-rays @ truth))

    def fun(x: Array) -> Array:
        depth = rays @ x
        misfit = jnp.sum(1e4 * jnp.exp(-depth) + counts * depth)
        return misfit + 5 * _variation(x.reshape(32, 32), 0.01)

    return fun, np.zeros(1024)


def registration() -> Model:
    """A smooth warp on a grid of 12 × 12, between two views of coins."""
    grid, picture = np.indices((24, 24)) * 1.5 + 3, transform.resize(data.coins(), (40, 40))

    def view(warp: Array) -> Array:
        """With Gaussian weights, since linear ones have kinks."""
        rows, columns = jnp.exp(-(((grid + warp).reshape(2, -1, 1) - np.arange(40)) ** 2) / 2)
        return jnp.sum((rows @ picture) * columns, axis=1)

    fixed = view(1.5 * np.sin(grid[::-1] / 6))

    def fun(x: Array) -> Array:
        warp = x.reshape(2, 12, 12)
        misfit = jnp.sum((view(jax.image.resize(warp, grid.shape, "cubic")) - fixed) ** 2)
        return misfit + 0.01 * sum(jnp.sum(jnp.diff(warp, axis=axis) ** 2) for axis in (1, 2))

    return fun, np.zeros(288)


def minimal_surface() -> Model:
    """A film on a grid of 40 × 40, whose gradient is cheap."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, 42)] * 2)
    frame = np.sin(3 * u) * v**2 + u**2

    def fun(x: Array) -> Array:
        return _variation(jnp.asarray(frame).at[1:-1, 1:-1].set(x.reshape(40, 40)), 2 / 41)

    return fun, np.zeros(1600)
