"""Weighted extended orthogonal Procrustes (Akca 2003, section 2.4), for one pair of point sets or a stack."""

from dataclasses import replace

import numpy as np

from gpa.geometry.arrays import Bools, Floats, transposed
from gpa.geometry.moments import Moments, trace
from gpa.geometry.transform import Model, nearest_heading, nearest_rotation

# A set thinner than this share of its length is flat, whatever the noise.
_FLAT = 1e-6
# A set thinner than this share of its length is flat if noise could account for its thickness.
_THIN = 0.02
_NOISE_WIDTHS = 4.0
# One fit is far better than another when its misfit is this many times smaller.
FAR_BETTER = 5.0
_POOR_FIT = 0.004
_OTHER_UNIT = 0.2
_TINY = 1e-100


def weop(moments: Moments, model: Model) -> Floats:
    """The linear part of target ≈ c R source + t, for `levelled`, `rigid` or `similarity`."""
    if model is Model.levelled:
        return nearest_heading(moments.cross)
    rotation = nearest_rotation(moments.cross)  # eqs. 51 and 52
    if model is Model.rigid:
        return rotation
    scale = (rotation * moments.cross).sum(axis=(-2, -1)) / np.maximum(trace(moments.source), _TINY)  # eq. 53
    return scale[..., None, None] * rotation


def seeding_fit(moments: Moments, model: Model) -> Floats:
    """A linear part fit to be chained.

    The scale is the ratio of the two sizes, which noise does not shrink as it does eq. 53's. Nine-parameter maps
    are not closed under composition, so `affine` gives the general linear map.
    """
    if model is Model.affine:
        return moments.cross @ np.linalg.pinv(moments.source, rcond=1e-14, hermitian=True)
    if model is Model.similarity:
        return size_ratio(moments)[..., None, None] * weop(moments, Model.rigid)
    return weop(moments, model)


def mean_square_misfit(moments: Moments, linear: Floats) -> Floats:
    fitted = trace(linear @ moments.source @ transposed(linear))
    return np.maximum(trace(moments.target) + fitted - 2 * (linear * moments.cross).sum(axis=(-2, -1)), 0.0)


def spans_enough(scatter: Floats, model: Model, noise: Floats | float = 0.0) -> Bools:
    """Whether points with this second moment fix the model: off one plumb line, one line, or one plane."""
    spread = np.sqrt(np.maximum(np.linalg.eigvalsh(scatter), 0.0))
    length = spread[..., -1]
    if model is Model.levelled:
        width = np.sqrt(scatter[..., 0, 0] + scatter[..., 1, 1])
    else:
        width = spread[..., 0 if model is Model.affine else 1]
    return _is_wide(width, length, noise)


def spanned(scatter: Floats, noise: float, whole: float = 0.0) -> int:
    """How many dimensions one set of points spans. `whole` is its total variance, if `scatter` is only a part."""
    spread = np.sqrt(np.maximum(np.linalg.eigvalsh(scatter), 0.0))
    return int(_is_wide(spread, np.maximum(spread[-1], np.sqrt(whole)), noise).sum())


def _is_wide(width: Floats, length: Floats, noise: Floats | float) -> Bools:
    within_noise = (width <= _THIN * length) & (width <= _NOISE_WIDTHS * noise)
    return (width > _FLAT * length) & ~within_noise


def degenerate_shape(model: Model) -> str:
    """What `spans_enough` found, in words."""
    return {Model.levelled: "on one plumb line", Model.affine: "coplanar"}.get(model, "collinear")


def looks_mirrored(moments: Moments, model: Model) -> Bools:
    """Whether the source fits clearly better with one axis reversed. Needs more than the minimum of points."""
    if model is Model.affine:
        return np.linalg.det(moments.cross) < 0
    flip = np.ones(moments.cross.shape[-1])
    flip[0] = -1
    mirror = replace(moments, cross=moments.cross * flip, source=moments.source * np.outer(flip, flip))
    return _clearly_better(mean_square_misfit(mirror, seeding_fit(mirror, model)), moments, model)


def looks_rescaled(moments: Moments, model: Model) -> Bools:
    """Whether a model without scale fails only because the two sets differ in size, as with another unit."""
    scaled = mean_square_misfit(moments, seeding_fit(moments, Model.similarity))
    return _clearly_better(scaled, moments, model) & (np.abs(size_ratio(moments) - 1) > _OTHER_UNIT)


def size_ratio(moments: Moments) -> Floats:
    return np.sqrt(trace(moments.target) / np.maximum(trace(moments.source), _TINY))


def _clearly_better(other_misfit: Floats, moments: Moments, model: Model) -> Bools:
    misfit, size = mean_square_misfit(moments, seeding_fit(moments, model)), trace(moments.target)
    return (misfit > FAR_BETTER**2 * other_misfit) & (misfit > _POOR_FIT**2 * size) & (other_misfit < _THIN**2 * size)
