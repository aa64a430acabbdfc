"""Restoring images: each phase against its definition, and files as people save them."""

import io
import itertools
import struct
import zlib

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxcg import bench
from jaxcg.bench._restoration import method
from jaxcg.bench._restoration.images import read_picture
from tests.bench.test_bench import RULES, unoptimised_compiles  # noqa: F401

COLOUR = np.random.default_rng(0).integers(1, 255, (6, 8, 3), dtype=np.uint8)
GREY = COLOUR[..., 0]
OPAQUE = np.full_like(GREY, 255)


def textbook_median(noisy, widest):
    filtered, margin = noisy.copy(), widest // 2
    padded = np.pad(noisy, margin, mode="symmetric")
    for i, j in np.argwhere((noisy == 0) | (noisy == 255)):
        for r in range(1, margin + 1):
            window = padded[
                i + margin - r : i + margin + r + 1, j + margin - r : j + margin + r + 1
            ]
            filtered[i, j] = np.median(window)
            if window.min() < filtered[i, j] < window.max():
                break
    return filtered


def printed_functional(u, candidates, y):
    """As papers print it: a sum over candidates, which halves the terms that two of them share."""
    at, total = dict(zip(candidates, u, strict=True)), 0
    for (i, j), level in at.items():
        for other in (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1):
            if other in at:
                total += np.sqrt(100 + (level - at[other]) ** 2) / 2
            elif 0 <= other[0] < y.shape[0] and 0 <= other[1] < y.shape[1]:
                total += np.sqrt(100 + (level - y[other]) ** 2)
    return total


@given(st.integers(0, 99), st.floats(0, 1), st.sampled_from([3, 5, 9]), st.integers(1, 9))
def test_the_median_is_the_textbooks(seed, share, widest, height):
    image = np.random.default_rng(seed).choice(
        [255.0, 90, 90, 91, 7][: 1 + seed % 5], (height, 7, 2)
    )
    noisy = method.with_noise(image, share, seed)
    expected = np.dstack([textbook_median(noisy[..., c], widest) for c in range(2)])
    assert_array_equal(method.adaptive_median(noisy, widest), expected)


def test_noise_is_seeded_and_half_salt():
    grey = np.full((200, 200, 1), 9.0)
    noisy = method.with_noise(grey, 0.3, 0)
    assert_allclose(
        [np.mean(noisy == level) for level in (0, 255, 9)], [0.15, 0.15, 0.7], atol=0.01
    )
    assert_array_equal(noisy, method.with_noise(grey, 0.3, 0))
    assert np.any(noisy != method.with_noise(grey, 0.3, 1))


@pytest.fixture(scope="module")
def cases():
    with jax.enable_x64(False):
        rules = {"fr": RULES["fr"], r"$\steepest$": RULES["=steepest"]}
        return bench.restore(rules, GREY // 2 + 1, [0.3, 0.6], gtol=1e-6, maxiter=150)


def test_a_restoration_minimises_the_printed_functional(cases):
    case = cases[0]
    y, restored = case.noisy[..., 0].astype(float), case.restored["fr"][..., 0]
    is_noise = textbook_median(y, 39) != y
    candidates = list(map(tuple, np.argwhere(is_noise)))
    best = scipy.optimize.minimize(
        printed_functional, np.full(len(candidates), 60), (candidates, y)
    )
    run = case.runs["fr"]
    assert (run.success, run.n, run.fun) == (True, len(candidates), pytest.approx(best.fun))
    assert_allclose(restored[is_noise], best.x, atol=0.1)
    assert_array_equal(restored[~is_noise], y[~is_noise])


def test_one_compile_serves_every_level_of_noise(cases):
    assert cases[1].runs["fr"].compile_seconds < cases[0].runs["fr"].compile_seconds / 10


def test_psnr(cases):
    case = cases[0]
    assert case.psnr(case.original + 2.55) == pytest.approx(40, abs=1e-4)
    assert case.psnr(case.original) == np.inf
    with pytest.raises(ValueError, match="shape"):
        case.psnr(case.original[..., 0])


def test_the_table_and_the_figure_show_each_rule_and_its_failures(cases):
    from matplotlib.figure import Figure

    case, label = cases[1], r"$\steepest$"
    run, quality = case.runs[label], f"{case.psnr(case.restored[label]):.2f}"
    row = (
        rf"| image | 60% | \$\\steepest\$ | {quality} | 150, failed (max_iterations) | {run.nfev} |"
    )
    assert row in " ".join(bench.table(cases).split())
    figure = bench.plot_restorations(cases, Figure(dpi=20))
    figure.savefig(io.BytesIO())
    assert figure.axes[-1].get_title() == f"{label} (failed)\n{quality} dB"
    shown = [255 * ax.images[0].get_array() for ax in figure.axes[5:]]
    expected = [case.original, case.noisy, case.filtered, *case.restored.values()]
    assert_allclose(shown, np.squeeze(expected), atol=1e-3)


def turned(levels):
    """As a camera on its side saves it."""
    image = Image.fromarray(np.rot90(levels))
    exif = image.getexif()
    exif[0x0112] = 6
    return image, {"exif": exif}


SAVED = {
    "grey.png": (GREY, Image.fromarray(GREY), {}),
    "16 bits.png": (GREY, Image.fromarray(257 * GREY.astype(np.uint16)), {}),
    "16 bits.pgm": (GREY, Image.fromarray(257 * GREY.astype(np.uint16)), {}),
    "big-endian.tif": (GREY, Image.fromarray((257 * GREY.astype(int)).astype(">u2")), {}),
    "floats.tif": (GREY, Image.fromarray(GREY / np.float32(255)), {}),
    "8 bits in 32.tif": (GREY, Image.fromarray(GREY).convert("I"), {}),
    "8 bits in 16.png": (GREY, Image.fromarray(GREY.astype(np.uint16)), {}),
    "8 bits in 16.pgm": (GREY, Image.fromarray(GREY).convert("I"), {}),
    "8 bits as floats.tif": (GREY, Image.fromarray(GREY).convert("F"), {}),
    "16 bits in 32.tif": (GREY, Image.fromarray(257 * GREY.astype(np.int32)), {}),
    "grey as colour.bmp": (GREY, Image.fromarray(GREY).convert("RGB"), {}),
    "grey with alpha.png": (GREY, Image.fromarray(np.dstack([GREY, OPAQUE])), {}),
    "palette.gif": (GREY, Image.fromarray(GREY), {}),
    "one bit.png": (255 * (GREY > 99), Image.fromarray(GREY > 99), {}),
    "colour.PNG": (COLOUR, Image.fromarray(COLOUR), {}),
    "alpha.png": (COLOUR, Image.fromarray(np.dstack([COLOUR, OPAQUE])), {}),
    "transparent.png": (OPAQUE, Image.fromarray(np.dstack([COLOUR, 0 * OPAQUE])), {}),
    "print.tif": (COLOUR, Image.fromarray(COLOUR).convert("CMYK"), {}),
    "turned.png": (COLOUR, *turned(COLOUR)),
    "really a png.jpg": (COLOUR, Image.fromarray(COLOUR), {"format": "png"}),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_reads_as_it_looks(tmp_path, name):
    expected, image, options = SAVED[name]
    image.save(tmp_path / name, **options)
    assert_allclose(read_picture(tmp_path / name).levels, np.atleast_3d(expected), atol=1e-4)


@pytest.mark.parametrize("white", [15, 100, 256, 1000, 4095])
def test_a_pgm_file_names_its_own_white(tmp_path, white):
    levels = np.linspace(0, white, 12).astype(">u2" if white > 255 else "u1")
    (tmp_path / "a.pgm").write_bytes(b"P5 4 3 %d\n" % white + levels.tobytes())
    found = read_picture(tmp_path / "a.pgm").levels.ravel()
    assert_allclose(found, levels / white * 255, atol=0.5)


@pytest.mark.parametrize(
    ("darkest", "brightest", "dtype"),
    [(0, 4095, "u2"), (0, 16383, ">u2"), (0, 1023, "f4"), (-5, 200, "i4"), (0, 65536, "i4")],
)
def test_levels_that_do_not_show_their_white_are_refused(tmp_path, darkest, brightest, dtype):
    Image.fromarray(np.array([[darkest, brightest]], dtype)).save(tmp_path / "a.tif")
    with pytest.raises(ValueError, match=f"from {darkest} to {brightest:,}, which does not show"):
        read_picture(tmp_path / "a.tif")


def test_the_test_card_has_no_pixel_that_looks_like_noise():
    levels = read_picture(None).levels
    assert 0 < levels.min() < 30 and 225 < levels.max() < 255


def png_that_claims(side):
    """Only its header is whole, so an error about its size shows that no more was read."""
    file = io.BytesIO()
    Image.fromarray(GREY).save(file, "png")
    data = file.getvalue()
    header = data[12:16] + struct.pack(">II", side, side) + data[24:29]
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:-30]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *itertools.product(map(png_that_claims, [2049, 10**4, 10**6]), ["limit is 4,194,304"]),
        (png_that_claims(6), "image file"),
        (b"", "does not know its format"),
        (b"P6 1 1 65535\n" + struct.pack(">3H", 10, 50, 90), "all black"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "bad.png").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.png as an image: .*{message}"):
        bench.restore("fr", tmp_path / "bad.png")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": GREY.astype(float)}, "floats from 0 to 1"),
        ({"image": np.full((3, 3), np.nan)}, "floats from 0 to 1"),
        ({"image": np.moveaxis(COLOUR, -1, 0)}, "height × width"),
        ({"noise": 30}, "as 0.3 is for 30%"),
        ({"noise": []}, "at least one"),
        ({"noise": np.linspace(0.1, 0.9, 2000)}, "limit of 500,000,000"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_calls(change, message):
    with pytest.raises(ValueError, match=message):
        bench.restore("fr", **change)
