"""The pictures to restore: a user's files and arrays, and a test card that needs no download."""

import os
import warnings
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcg.bench._restoration.method import WHITE

MOST_PIXELS = 2048 * 2048  # in colour, a solve then holds about a dozen vectors of 100 MB
_TOO_LARGE = f"it is too large. The limit is {MOST_PIXELS:,} pixels, so crop it or scale it down."
_CARD = 256  # pixels along each side of the test card
_DEEP_GREY = ("I", "F")  # the first letters of Pillow's modes of over 8 bits
_WHITE_OF_14_BITS = 2**14 - 1  # cameras store 10, 12 or 14 bits in 16, and files do not say which

Source: TypeAlias = str | os.PathLike[str] | np.ndarray | None


class Picture(NamedTuple):
    name: str
    levels: np.ndarray  # height × width × 1 or 3, from 0 to `WHITE`


def read_picture(source: Source) -> Picture:
    if source is None:
        return Picture("test-card", _test_card())
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    try:
        if path is None:
            return Picture("image", _levels(np.asarray(source)))
        return Picture(path.stem, _levels(_decode(path)))
    except ValueError as error:
        raise ValueError(f"Cannot use {path or 'the array'} as an image: {error}") from None


def _decode(path: Path) -> np.ndarray:
    try:
        from PIL import Image, ImageOps, UnidentifiedImageError
    except ImportError as error:
        raise ImportError(
            'Image files need Pillow. In your clone of jaxcg, run: pip install ".[plot]"'
        ) from error

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our limit is lower
        try:
            image = Image.open(file)  # which reads only the header
            _check_size(image.width * image.height)
            image = ImageOps.exif_transpose(image)
            if image.mode.startswith(_DEEP_GREY):
                return _as_integers_if_whole(np.asarray(image))
            if image.mode == "RGB" and image.getbbox() is None:
                raise ValueError(
                    "it is all black. If it has 16 bits of colour, of which Pillow reads the "
                    "top 8, save it with 8."
                )
            return np.asarray(image.convert("RGBA"))
        except Image.DecompressionBombError:
            raise ValueError(_TOO_LARGE) from None
        except UnidentifiedImageError:
            raise ValueError("Pillow does not know its format. Save it as PNG.") from None
        except (OSError, SyntaxError) as error:  # Pillow's errors for a damaged file
            raise ValueError(f"{error}.") from None


def _as_integers_if_whole(array: np.ndarray) -> np.ndarray:
    """Pillow and ImageJ keep an image's whole levels when they convert it to floats."""
    is_whole = 1 < array.max() < 2**31 and array.min() >= 0 and not np.any(array % 1)
    return array.astype(np.int32) if is_whole else array


def _levels(array: np.ndarray) -> np.ndarray:
    """Grey or colour, whichever it looks, with anything transparent laid on white."""
    if array.ndim not in (2, 3) or not array.size or np.atleast_3d(array).shape[2] > 4:
        raise ValueError(f"its shape should be height × width × up to 4; got {array.shape}.")
    _check_size(array.shape[0] * array.shape[1])
    if array.dtype.kind in "iu":
        array = array / _white(int(array.min()), int(array.max()))
    elif array.dtype.kind not in "bf" or not np.all((array >= 0) & (array <= 1)):
        raise ValueError("its levels should be integers of 8 or 16 bits, or floats from 0 to 1.")
    shades = np.atleast_3d(array).astype(float)
    if shades.shape[2] in (2, 4):
        shades = 1 - shades[..., -1:] * (1 - shades[..., :-1])
    is_grey = np.all(shades == shades[..., :1])
    return np.round(WHITE * (shades[..., :1] if is_grey else shades), 9)  # whole levels stay whole


def _white(darkest: int, brightest: int) -> int:
    """By the levels themselves, since their type is often wider than they are."""
    if darkest >= 0 and brightest <= 255:
        return 255
    if darkest >= 0 and _WHITE_OF_14_BITS < brightest <= 65535:
        return 65535
    raise ValueError(
        f"its levels run from {darkest:,} to {brightest:,}, which does not show what black and "
        "white are. Scale them to floats, with 0 for black and 1 for white."
    )


def _check_size(pixels: int) -> None:
    if pixels > MOST_PIXELS:
        raise ValueError(_TOO_LARGE)


def _test_card() -> np.ndarray:
    """Smooth shading, straight and curved edges, and ever finer rings and bars."""
    y, x = np.mgrid[:_CARD, :_CARD] / _CARD
    card = 150 + 50 * x - 60 * y + 8 * np.sin(9 * x + 5 * y)
    ball = np.hypot(x - 0.27, y - 0.27) < 0.2
    card = np.where(ball, 240 - 620 * np.hypot(x - 0.2, y - 0.2), card)
    radius = np.hypot(x - 0.73, y - 0.27)
    card = np.where(radius < 0.2, 128 + 90 * np.cos(550 * radius**2), card)
    diamond = np.abs(x - 0.27) + np.abs(y - 0.73)
    card = np.where(diamond < 0.21, np.where(diamond < 0.1, 215, 35) + 25 * np.sin(30 * x), card)
    bars = (np.abs(x - 0.73) < 0.2) & (np.abs(y - 0.73) < 0.2)
    card = np.where(bars, np.where(np.sin(130 * (x - 0.4) ** 2) > 0, 250 - 60 * y, 70 * y), card)
    return np.round(card)[..., None]
