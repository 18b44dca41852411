"""The residual histogram and the convergence curve, as the parts of SVG drawings."""

import numpy as np

from gpa.adjustment.adjustment import Adjustment
from gpa.pairwise.snooping import UNCHECKED

WIDTH, HEIGHT = 460, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 12, 12, 34
_REACH, _BINS = 5.0, 30


def _across(share: np.ndarray | float) -> np.ndarray:
    return np.round(_LEFT + np.asarray(share) * (WIDTH - _LEFT - _RIGHT), 1)


def _up(share: np.ndarray | float) -> np.ndarray:
    return np.round(HEIGHT - _BOTTOM - np.asarray(share) * (HEIGHT - _TOP - _BOTTOM), 1)


def _polyline(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{a},{b}" for a, b in zip(_across(x).tolist(), _up(y).tolist(), strict=True))


_FRAME = {"width": WIDTH, "height": HEIGHT, "left": _LEFT, "right": WIDTH - _RIGHT, "base": HEIGHT - _BOTTOM}


def histogram(adjustment: Adjustment) -> dict | None:
    """Each checked component of each kept residual, in its own standard deviations."""
    if adjustment.reliability is None or not adjustment.sigma0:
        return None
    tests = adjustment.reliability.tests
    variances = np.einsum("nii->ni", tests.cofactor)
    checked = (variances > UNCHECKED) & adjustment.kept[:, None]
    if not checked.any() or tests.redundancy <= 0:
        return None
    values = tests.vector[checked] / np.sqrt(variances[checked] * tests.sum_of_squares / tests.redundancy)
    counts, edges = np.histogram(np.clip(values, -_REACH, _REACH), _BINS, (-_REACH, _REACH))
    along = np.linspace(-_REACH, _REACH, 101)
    normal = len(values) * (edges[1] - edges[0]) * np.exp(-(along**2) / 2) / np.sqrt(2 * np.pi)
    top = float(max(counts.max(), np.ceil(normal.max())))
    sides, tops = _across((edges + _REACH) / (2 * _REACH)), _up(counts / top)
    return _FRAME | {
        "bars": [
            (x, y, round(right - x - 1, 1), round(HEIGHT - _BOTTOM - y, 1))
            for x, right, y in zip(sides, sides[1:], tops, strict=False)
        ],
        "line": _polyline((along + _REACH) / (2 * _REACH), normal / top),
        "x_ticks": [(float(_across((tick + _REACH) / (2 * _REACH))), str(tick)) for tick in range(-4, 5, 2)],
        "y_ticks": [(float(_up(tick / top)), f"{tick:.0f}") for tick in (0, top // 2, top)],
        "x_title": "standardised residual",
        "count": len(values),
        "beyond": int((np.abs(values) > _REACH).sum()),
    }


def convergence(adjustment: Adjustment) -> dict:
    """How far the sum of squares was above its final value, as a share of it, on a log scale."""
    history = np.array(adjustment.history)
    floor = max(history[-1], adjustment.state.rounding, 1e-300)
    excess = np.log10(np.maximum((history - history[-1]) / floor, 1e-14))
    high, last = max(float(np.ceil(excess.max())), 0.0), max(len(history) - 1, 1)
    shown = np.unique(np.linspace(0, len(history) - 1, 300).astype(int))
    return _FRAME | {
        "bars": [],
        "line": _polyline(shown / last, (excess[shown] + 14) / (high + 14)),
        "x_ticks": [
            (float(_across(tick / last)), str(tick)) for tick in np.unique(np.linspace(0, last, 6).astype(int)).tolist()
        ],
        "y_ticks": [(float(_up((tick + 14) / (high + 14))), f"1e{tick:.0f}") for tick in (-14, -7, high)],
        "x_title": "iteration",
        "first": history[0],
        "last": history[-1],
    }
