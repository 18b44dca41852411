"""The registry of models, and a model for each of many scans."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gpa.errors import choice
from gpa.geometry.arrays import Bools, Groups, Ints, all_in_row, any_in_row
from gpa.geometry.models.model import TILTS, Affine, Levelled, Model, Rigid, Similarity
from gpa.geometry.models.plan import Plan
from gpa.geometry.models.planar import PlanarAffine
from gpa.geometry.models.translation import Translation

MODELS = (Levelled(), Rigid(), Similarity(), Affine(), Translation(), Plan(), PlanarAffine())
MODEL_NAMES = tuple(dict.fromkeys(model.name for model in MODELS))
_PLACES = {model: place for place, model in enumerate(MODELS)}
_FREES = np.array([np.isin(np.arange(9), model.frees) for model in MODELS])


def model_named(name: str) -> Model:
    return MODELS[MODEL_NAMES.index(choice("model", name, MODEL_NAMES))]


def _narrowest_with(terms: Bools) -> Ints:
    """For (..., 9) terms, the place in the registry of the model that has them with the fewest others."""
    return np.where((terms[..., None, :] <= _FREES).all(axis=-1), _FREES.sum(axis=1), 99).argmin(axis=-1)


@dataclass(frozen=True, eq=False)
class Models:
    index: Ints  # by scan: its model's place in the registry

    @classmethod
    def of(cls, models: Iterable[Model]) -> "Models":
        return cls(np.array([_PLACES[model] for model in models], np.intp))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, scan: int) -> Model:
        return MODELS[self.index[scan]]

    def only(self, scans: Ints | Bools | list[int]) -> "Models":
        return Models(self.index[scans])

    def each(self) -> Iterator[tuple[Model, Bools]]:
        """Each model that occurs, with its scans."""
        return ((MODELS[place], self.index == place) for place in np.flatnonzero(np.bincount(self.index)))

    @property
    def frees(self) -> Bools:
        """(scans, 9)"""
        return _FREES[self.index]

    @property
    def unknowns(self) -> Ints:
        return _FREES.sum(axis=1)[self.index]

    @property
    def points_needed(self) -> Ints:
        return np.array([model.points_needed for model in MODELS])[self.index]

    def with_terms(self, terms: tuple[int, ...], scans: Bools, *, free: bool = True) -> "Models":
        """Some scans' models with these terms freed, or held."""
        frees = _FREES.copy()
        frees[:, terms] = free
        return Models(np.where(scans, _narrowest_with(frees)[self.index], self.index))

    @property
    def in_the_plane(self) -> "Models":
        return self.with_terms(TILTS, np.ones(len(self), bool), free=False)

    @property
    def widest(self) -> Model:
        """The model that contains them all."""
        return MODELS[_narrowest_with(any_in_row(self.frees.T))]

    def widest_with(self, terms: tuple[int, ...]) -> Model:
        return MODELS[_narrowest_with(any_in_row(self.frees.T) | np.isin(np.arange(9), terms))]

    @property
    def common(self) -> Model:
        """The motions that all the scans can make together."""
        return MODELS[_narrowest_with(all_in_row(self.frees.T))]

    def common_to(self, groups: Groups) -> "Models":
        return Models(_narrowest_with(groups.reduce(np.minimum, self.frees) > 0))
