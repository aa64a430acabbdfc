"""The progress bar of one solve."""

from typing import Any

import numpy as np
from tqdm import tqdm


class Bar:
    """Shows the share of the gradient's decades down to the tolerance."""

    def __init__(self, first_norm: float) -> None:
        self._first_norm = first_norm
        self._bar: Any = tqdm(total=100, bar_format="{l_bar}{bar}| [{elapsed}{postfix}]")

    def show(self, nit: int, value: float, norm: float, threshold: float) -> None:
        with np.errstate(all="ignore"):
            done, whole = np.log(np.divide(self._first_norm, [norm, threshold]))
            percent = int(100 * np.clip(np.nan_to_num(done / whole), 0, 1))
        self._bar.set_postfix_str(f"iteration {nit}, f={value:.6g}, |g|={norm:.2e}", refresh=False)
        self._bar.miniters = 0
        self._bar.update(max(percent - self._bar.n, 0))

    def close(self) -> None:
        self._bar.close()
