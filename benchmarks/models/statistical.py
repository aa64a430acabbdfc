"""Regressions, factorisations and networks, on the data sets that ship with scikit-learn."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.spatial.distance import pdist, squareform
from skimage import data
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, scale

from benchmarks import networks

Model = tuple[Callable[[Array], Array], np.ndarray]  # the objective and its start


def _digits(count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    images, labels = datasets.load_digits(return_X_y=True)
    return images[:count], labels[:count]


def _cross_entropy(logits: Array, labels: np.ndarray) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).sum()


def poisson_regression() -> Model:
    """Disease progression, on raw cubic features."""
    columns, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    a = PolynomialFeatures(3).fit_transform(columns / 100)
    return lambda w: jnp.sum(jnp.exp(a @ w) - y * (a @ w)) + w @ w / 2, np.zeros(a.shape[1])


def logistic_regression() -> Model:
    """Tumours, on quadratic features that are scaled but not centred."""
    columns, y = datasets.load_breast_cancer(return_X_y=True)
    a = PolynomialFeatures(2).fit_transform(columns / columns.mean(axis=0))
    return lambda w: jax.nn.softplus((1 - 2 * y) * (a @ w)).sum() + w @ w / 2, np.zeros(a.shape[1])


def softmax_regression() -> Model:
    """Digits, on raw pixels."""
    images, labels = _digits()
    a = np.c_[images, np.ones(len(images))]
    return lambda w: _cross_entropy(a @ w.reshape(65, 10), labels) + w @ w / 2, np.zeros(650)


def kernel_regression() -> Model:
    """Disease progression, with a robust loss and a Gaussian kernel."""
    columns, y = map(scale, datasets.load_diabetes(return_X_y=True))
    kernel = np.exp(-squareform(pdist(columns, "sqeuclidean")) / 4)

    def fun(w: Array) -> Array:
        fit = kernel @ w
        return jnp.sum(jnp.sqrt(0.1 + (fit - y) ** 2)) + w @ fit / 2

    return fun, np.zeros(len(y))


def classifier() -> Model:
    """A network with one hidden layer, on digits."""
    (images, labels), (w0, unravel) = _digits(600), ravel_pytree(networks.network(64, 16, 10))

    def fun(w: Array) -> Array:
        return _cross_entropy(networks.apply(unravel(w), images / 16), labels) + 0.1 * w @ w

    return fun, np.array(w0)


def matrix_completion() -> Model:
    """Rank 8, from a third of a photograph's pixels."""
    rng, image = np.random.default_rng(0), data.camera()[::4, ::4] / 255
    seen = rng.random(image.shape) < 1 / 3

    def fun(x: Array) -> Array:
        u, v = x.reshape(2, 128, 8)
        return jnp.sum(seen * (u @ v.T - image) ** 2) + 0.1 * x @ x

    return fun, 0.1 * rng.normal(size=2048)


def poisson_factorisation() -> Model:
    """Digits as counts, with positive factors of rank 6."""
    counts, _ = _digits(300)

    def fun(x: Array) -> Array:
        u, v = jnp.split(jnp.exp(x).reshape(-1, 6), [300])
        rate = u @ v.T
        return jnp.sum(rate - counts * jnp.log(rate)) + x @ x / 2

    return fun, 0.3 * np.random.default_rng(0).normal(size=364 * 6)


def embedding() -> Model:
    """Sammon's map of wines, from their principal components."""
    columns = scale(datasets.load_wine().data)
    target = squareform(pdist(columns)) + np.eye(len(columns))
    u, singular, _ = np.linalg.svd(columns, full_matrices=False)

    def fun(x: Array) -> Array:
        squares = sum((z[:, None] - z) ** 2 for z in x.reshape(2, -1))
        return jnp.sum((jnp.sqrt(squares + np.eye(len(target))) - target) ** 2 / target)

    return fun, (u * singular).T[:2].ravel()


def hidden_markov_model() -> Model:
    """Ten states, for the pixels of digits in reading order."""
    symbols = _digits(40)[0].astype(int).T

    def fun(x: Array) -> Array:
        moves, emits = map(jax.nn.softmax, jnp.split(x.reshape(10, 27), [10], axis=1))

        def forward(belief: Array, symbol: Array) -> tuple[Array, Array]:
            joint = (belief @ moves) * emits.T[symbol]
            return joint / joint.sum(axis=1, keepdims=True), jnp.log(joint.sum(axis=1))

        return x @ x / 4 - jax.lax.scan(forward, jnp.full((40, 10), 0.1), symbols)[1].sum()

    return fun, np.random.default_rng(0).normal(size=270)
