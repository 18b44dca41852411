"""Covariances of the points and the scans, in the datum in use."""

from functools import cached_property

import numpy as np

from gpa.adjustment.block import stations_in_scans
from gpa.adjustment.sparse.bordered import Bordered
from gpa.adjustment.statistics.reliability import Reliability
from gpa.geometry.arrays import Floats, gram, sandwich, times, transposed
from gpa.geometry.models.model import SCALE_BASIS, STRETCHES, TILTS
from gpa.geometry.units import METRES, Units
from gpa.pairwise.snooping import GlobalTest, chi_square_critical, f_critical

_LEAST_COMPONENT_REDUNDANCY = 0.5


class Precision:
    """Along east, north and up, and scaled by σ0². With no redundancy the given sigmas stand in, or else NaN."""

    def __init__(self, reliability: Reliability, units: Units = METRES) -> None:
        self.reliability, self._units = reliability, units
        self._block, self._state = reliability.block, reliability.state
        self._redundancy = self._state.problem.redundancy
        self._has_sigmas = self._block.survey.ties.has_sigmas
        stand_in = 1.0 if self._has_sigmas or self._block.survey.clouds else np.nan
        self._variance = self._state.cost / self._redundancy if self._redundancy > 0 else stand_in
        # The links' weights rest on thousands of matches, so a few loops that close well by chance prove nothing.
        # Nor do models that agree because they share their images.
        if (self._block.survey.clouds and not len(self._block.observations[0])) or self._block.survey.self_weighted:
            self._variance = max(self._variance, 1.0)

    def __repr__(self) -> str:
        parts, unit = [f"{len(self._block.points):,} points, {len(self._block.scans):,} scans"], self._units.length.name
        longest = self.ellipsoids()[0][:, 0]
        if len(longest := longest[longest > 0]):  # fixed control has none
            parts.append(
                f"95% semi-major axes {np.median(longest):.2g} {unit} (median), {longest.max():.2g} {unit} (largest)"
            )
        return f"<gpa.Precision: {'; '.join(parts)}>"

    @cached_property
    def _cofactors(self) -> tuple[Floats, Floats]:
        cofactors = self.reliability.cofactors
        if self._block.survey.options.datum != "minimum-trace":
            return cofactors.scans, cofactors.points
        # The S-transformation: Q' = S Q Sᵀ with S = I − G (GᵀEG)⁻¹ GᵀE.
        # G moves the whole network, and E picks the points.
        state, model, reference = self._state, self._state.poses.model, self._block.reference
        # The reference holds just the terms that nothing fixes. Stretches along its own axes move no network whole.
        gauge = ~self._block.free[reference] & ~np.isin(model.terms, STRETCHES)
        centre, upright = state.points.mean(axis=0), np.eye(3)[None]
        on_points = model.motion(state.points - centre, upright)[:, :, gauge]
        on_scans = np.tile(np.eye(len(gauge))[:, gauge], (len(state.poses.position), 1, 1))
        on_scans[:, :3] = model.motion(state.poses.position - centre, upright)[:, :, gauge]
        estimator = on_points @ np.linalg.pinv(gram(on_points, on_points).sum(axis=0), hermitian=True)
        scans, points = self.reliability.normal.solve(np.zeros(on_scans.shape), estimator)
        of_gauge = gram(estimator, points).sum(axis=0)

        def moved(cofactor: Floats, along: Floats, with_gauge: Floats) -> Floats:
            mixed = along @ transposed(with_gauge)
            return cofactor - mixed - transposed(mixed) + along @ of_gauge @ transposed(along)

        return moved(cofactors.scans, on_scans, scans), moved(cofactors.points, on_points, points)

    def _local_axes(self, places: Floats) -> Floats:
        """(n, 3, 3) from the frame's axes to east, north and up at centred places."""
        return transposed(self._block.survey.frame.grid.east_north_up(places + self._block.origin))

    def _at_points(self, matrices: Floats) -> Floats:
        if self._block.survey.frame.grid.linear_map is None:
            matrices = sandwich(axes := self._local_axes(self._state.points), matrices, axes)
        return matrices / self._units.length.size**2

    @cached_property
    def point_covariances(self) -> Floats:
        """(points, 3, 3), in the order of the result's points. Each axis is in its own unit."""
        by_axis = self._units.length.size / self._units.length_sizes
        return self._variance * self._at_points(self._cofactors[1]) * np.outer(by_axis, by_axis)

    @cached_property
    def shared_covariance(self) -> Floats:
        """Of the unknowns that the scans share: their tilts about the frame's axes, then their log-scale."""
        normal = self.reliability.normal
        return self._variance * normal.shared_cofactor if isinstance(normal, Bordered) else np.zeros((0, 0))

    @property
    def parameters(self) -> tuple[str, ...]:
        """What a scan's covariance is of: its matrix's translation, small turns about the world's axes, log-scales."""
        return self._state.poses.model.parameters

    def covariances_at(self, places: Floats) -> Floats:
        """Each scan's covariance, its shift taken at a place in its own frame."""
        poses = self._state.poses
        change = np.tile(np.eye(len(poses.model.terms)), (len(places), 1, 1))
        change[:, :3] = poses.model.motion(times(poses.linear, places - self._block.centres), poses.rotation)
        if poses.model.has(STRETCHES):
            change[:, -3:, -3:] = SCALE_BASIS
        if self._block.survey.frame.grid.linear_map is None:
            terms, axes = poses.model.terms, np.tile(np.eye(9), (len(places), 1, 1))
            axes[:, :3, :3] = self._local_axes(poses.position)
            if poses.model.has(TILTS):
                axes[:, 3:6, 3:6] = axes[:, :3, :3]
            change = axes[:, terms][:, :, terms] @ change
        change[:, :3] /= self._units.length.size
        return self._variance * change @ self._cofactors[0] @ transposed(change)

    @cached_property
    def scan_covariances(self) -> Floats:
        """(scans, parameters, parameters), in the order of the result's transforms."""
        return self.covariances_at(np.zeros_like(self._block.centres))

    @cached_property
    def station_covariances(self) -> Floats:
        """As `scan_covariances`, at the stations."""
        return self.covariances_at(stations_in_scans(self._block.centres, self._block.radii))

    @cached_property
    def points(self) -> dict[str, Floats]:
        return dict(zip(self._block.point_names, self.point_covariances, strict=True))

    @cached_property
    def scans(self) -> dict[str, Floats]:
        return dict(zip(self._block.scan_names, self.scan_covariances, strict=True))

    def confidence_factor(self, dimensions: int, confidence: float = 0.95) -> float:
        """From standard deviations to the region that holds the truth, allowing for σ0 being an estimate."""
        if self._redundancy <= 0:
            return float(np.sqrt(chi_square_critical(dimensions, 1 - confidence)))
        return float(np.sqrt(dimensions * f_critical(dimensions, self._redundancy, 1 - confidence)))

    def ellipsoids(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The points' error ellipsoids: semi-axes (points, 3), longest first, and their directions as rows."""
        variances, directions = np.linalg.eigh(self._at_points(self._cofactors[1]))
        semi_axes = self.confidence_factor(self._block.dimension, confidence) * np.sqrt(
            self._variance * np.maximum(variances, 0.0)
        )
        return semi_axes[:, ::-1], transposed(directions)[:, ::-1]

    @cached_property
    def scatter(self) -> Floats:
        """(points, 3, 3): how the sightings scatter about each point (Akca 2003, eq. 81). It is not a covariance."""
        by_point, kept = self._block.by_point, self.reliability.kept[self._block.sighted]
        offsets = (self._state.offsets[self._block.sighted] * kept[:, None])[:, None, :]
        return self._at_points(by_point.sum(gram(offsets, offsets)) / np.maximum(by_point.sum(kept), 1)[:, None, None])

    @property
    def global_test(self) -> GlobalTest | None:
        """None without redundancy, or without sigmas that were given."""
        if not self._has_sigmas or self._block.survey.self_weighted or self._redundancy <= 0:
            return None
        return GlobalTest.of(float(np.sqrt(self._variance)), self._redundancy)

    @cached_property
    def variance_components(self) -> dict[str, dict[str, float]]:
        """σ0 for each kind of observation apart, from its share of the redundancy."""
        shares = [float(test.redundancy.sum()) for test in self.reliability.kinds]
        return {
            kind.rows.key: {"sigma0": float(np.sqrt(kind.cost / share)), "redundancy": share}
            for kind, share in zip(self._state.kinds, shares, strict=True)
            if share > _LEAST_COMPONENT_REDUNDANCY
        }
