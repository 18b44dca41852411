"""gpa view: a run's folder in an Open3D window."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpa.errors import GpaError, InputError
from gpa.formats.clouds.open3d_io import open3d
from gpa.formats.files import written_whole
from gpa.formats.run_folder import SavedRun
from gpa.geometry.arrays import Floats, lengths
from gpa.report.lettering import lettering
from gpa.report.sheet import round_below, scale_bar, scan_colour
from gpa.targets.target import CHECKERBOARD, SPHERE

KEYS = "B: before / after   N, J: next, previous scan alone   A: all scans   T: ties   C: cut off the top   Q: quit"
_WINDOW = (1280, 800)
_TIE, _CONTROL, _STATION, _RESIDUAL = (0.15, 0.15, 0.15), (0.1, 0.6, 0.25), (0.0, 0.0, 0.0), (0.9, 0.1, 0.1)
_FOUND = (0.85, 0.2, 0.75)  # a target that was found in the clouds: a ball, or a cube for a checkerboard
# Markers are a share of the scene's size, and the larger residuals are drawn about this long.
_MARKER, _RESIDUAL_LENGTH = 0.004, 0.03
_MOST_MARKERS = 20_000
_BELOW_THE_CUT = 0.75
_LETTER, _MOST_NAMES = 0.05, 200  # a letter's height is a share of half the window's
_HALF_ANGLE, _FILLED = np.radians(30), 0.8  # of Open3D's view; and the share of it that the scene may take
# The first view: towards the eye, and the screen's axes, along which the text runs.
_FRONT = np.array([-0.15, -0.7, 0.8]) / np.sqrt(1.1525)
_RIGHT = np.cross([0, 0, 1.0], _FRONT) / np.hypot(*_FRONT[:2])
_UP = np.cross(_FRONT, _RIGHT)


@dataclass
class Scene:
    """What is drawn, about its own centre: OpenGL's float32 cannot hold projected coordinates."""

    run: SavedRun
    after: dict[str, Floats]
    centre: Floats
    size: float
    exaggeration: float
    cut_height: float
    top: float
    half_height: float  # of the first view, at the centre
    before: bool = False
    alone: int | None = None
    ties: bool = True
    cut: bool = False

    @classmethod
    def of(cls, run: SavedRun, budget: int) -> "Scene":
        after = run.clouds(budget)
        everything = np.concatenate([*after.values(), run.points, run.stations, run.cameras])
        low, high = np.quantile(everything, [0.005, 0.995], axis=0)
        size = float(lengths(high - low)) or 1.0
        typical = float(np.quantile(lengths(run.residuals), 0.9)) if len(run.residuals) else 0.0
        exaggeration = round_below(_RESIDUAL_LENGTH * size / max(typical, 1e-9 * size))
        centre, height = (low + high) / 2, high[2] - low[2]
        right, up, near = (
            np.array([_RIGHT, _UP, _FRONT])
            @ (np.clip(everything[:: len(everything) // 50_000 + 1], low, high) - centre).T
        )
        reach = np.maximum(np.abs(up), np.abs(right) * _WINDOW[1] / _WINDOW[0]) / _FILLED + near * np.tan(_HALF_ANGLE)
        return cls(
            run,
            after,
            centre,
            size,
            exaggeration,
            low[2] + _BELOW_THE_CUT * height,
            height / 2,
            float(reach.max()) or 1.0,
        )

    @property
    def shown(self) -> list[str]:
        return self.run.scans if self.alone is None else [self.run.scans[self.alone % len(self.run.scans)]]

    def placed(self, name: str, xyz: Floats) -> Floats:
        return (self.run.before_from_after(name).apply(xyz) if self.before else xyz) - self.centre

    def visible(self, name: str) -> Floats:
        """A cut takes off the top quarter of the height, and so a ceiling that hides an interior."""
        xyz = self.after[name]
        return self.placed(name, xyz[xyz[:, 2] <= self.cut_height] if self.cut else xyz)

    def step(self, by: int) -> None:
        self.alone = min(by, 0) if self.alone is None else self.alone + by

    @property
    def caption(self) -> str:
        scans = "all scans" if self.alone is None else self.shown[0]
        return f"{'Before' if self.before else 'After'} registration: {scans}"

    def geometries(self, o3d: Any) -> list[Any]:
        run, radius, found = self.run, _MARKER * self.size, []
        index = {name: number for number, name in enumerate(run.scans)}
        clouds = {name: self.visible(name) for name in self.shown if name in self.after}
        if clouds:
            cloud = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(np.concatenate(list(clouds.values()))))
            colours = np.repeat([scan_colour(index[name]) for name in clouds], list(map(len, clouds.values())), axis=0)
            cloud.colors = o3d.utility.Vector3dVector(colours)
            found.append(cloud)
        stations = np.array([self.placed(name, run.stations[index[name]]) for name in self.shown])
        shades = 0.7 * np.array([scan_colour(index[name]) for name in self.shown])
        found.append(_markers(o3d, stations, 2.5 * radius, shades))
        if len(cameras := np.flatnonzero(np.isin(run.camera_scans, self.shown))) and not self.before:
            shades = 0.7 * np.array([scan_colour(index[run.camera_scans[camera]]) for camera in cameras])
            found.append(
                _cameras(o3d, run.cameras[cameras] - self.centre, 5 * radius * run.camera_axes[cameras], shades)
            )
        if self.ties and not self.before and len(run.points):
            colours = np.where(run.is_control[:, None], _CONTROL, _TIE)
            for kind in np.unique(run.kinds).tolist():
                own = run.kinds == kind
                shades = np.where(run.is_control[own, None], _CONTROL, _FOUND) if kind else colours[own]
                found.append(_markers(o3d, run.points[own] - self.centre, 1.3 * radius, shades, kind))
            rows = np.isin(run.sighting_scans, [index[name] for name in self.shown])
            starts = run.points[run.sighting_points[rows]] - self.centre
            if rows.any():
                ends = starts + self.exaggeration * run.residuals[rows]
                found.append(_lines(o3d, np.stack([starts, ends], axis=1)).paint_uniform_color(_RESIDUAL))
        return found + self._annotations(o3d, stations)

    def _annotations(self, o3d: Any, stations: Floats) -> list[Any]:
        """The stations' names, above any roof; and under the scene, a scale and a legend."""
        run, letter, step = self.run, _LETTER * self.half_height, len(stations) // _MOST_NAMES + 1
        tops = np.column_stack([stations[::step, :2], np.maximum(stations[::step, 2], self.top) + letter])
        texts: list[tuple[str, Floats, Any]] = [
            (name, top, _STATION) for name, top in zip(self.shown[::step], tops, strict=True)
        ]
        length, words = scale_bar(0.6 * self.half_height, run.units)
        start = -self.half_height * (1.53 * _RIGHT + 0.87 * _UP)
        end, tick = start + length * _RIGHT, letter / 3 * _UP
        texts.append((f"{words} at the middle of the scene", end + letter / 2 * _RIGHT - tick, _STATION))
        legend = [("a colour for each scan", _STATION)]
        if self.ties and not self.before:
            legend += [("ties", _TIE)] * bool((~run.is_control & (run.kinds == "")).any())
            legend += [("targets", _FOUND)] * bool((run.kinds != "").any())
            legend += [("control and check points", _CONTROL)] * bool(run.is_control.any())
            legend += [(f"residuals x {self.exaggeration:g}", _RESIDUAL)] * bool(len(run.residuals))
        place = start - 1.8 * letter * _UP
        for words, colour in legend + [("pyramids: cameras", _STATION)] * bool(len(run.cameras)):
            texts.append((words, place, colour))
            place = place + letter * (0.5 * len(words) + 1.2) * _RIGHT
        pairs = [
            *zip(stations[::step], tops, strict=True),
            (start, end),
            (start - tick, start + tick),
            (end - tick, end + tick),
        ]
        lines = _lines(o3d, np.array(pairs)).paint_uniform_color(_STATION)
        return [lettering(o3d, texts, letter * _RIGHT, letter * _UP), lines]


def _lines(o3d: Any, ends: Floats) -> Any:
    """From (n, 2, 3)."""
    pairs = np.arange(2 * len(ends), dtype=np.int32).reshape(-1, 2)
    return o3d.geometry.LineSet(o3d.utility.Vector3dVector(ends.reshape(-1, 3)), o3d.utility.Vector2iVector(pairs))


def _markers(o3d: Any, places: Floats, radius: float, colours: Floats, kind: str = "") -> Any:
    every = len(places) // _MOST_MARKERS + 1
    places, colours = places[::every], colours[::every]
    meshes = o3d.geometry.TriangleMesh
    if kind == CHECKERBOARD:
        shape = meshes.create_box(*[2 * radius] * 3).translate([-radius] * 3)
    else:
        shape = meshes.create_sphere(1.2 * radius, 8) if kind == SPHERE else meshes.create_octahedron(radius)
    corners, faces = np.asarray(shape.vertices), np.asarray(shape.triangles)
    triangles = (faces + len(corners) * np.arange(len(places))[:, None, None]).reshape(-1, 3).astype(np.int32)
    vertices = o3d.utility.Vector3dVector((places[:, None] + corners).reshape(-1, 3))
    mesh = o3d.geometry.TriangleMesh(vertices, o3d.utility.Vector3iVector(triangles))
    mesh.vertex_colors = o3d.utility.Vector3dVector(np.repeat(colours, len(corners), axis=0))
    return mesh.compute_vertex_normals()


def _cameras(o3d: Any, centres: Floats, axes: Floats, colours: Floats) -> Any:
    """Each is a pyramid that opens along its axis."""
    across = np.linalg.svd(axes[:, None, :])[2][:, 1:] * 0.6 * lengths(axes)[:, None, None]
    corners = np.concatenate([0 * axes[:, None], axes[:, None] + [[1, 1], [1, -1], [-1, -1], [-1, 1]] @ across], axis=1)
    edges = [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]]
    lines = _lines(o3d, (centres[:, None] + corners)[:, edges].reshape(-1, 2, 3))
    lines.colors = o3d.utility.Vector3dVector(colours.repeat(8, axis=0))
    return lines


def _no_display() -> GpaError:
    return GpaError(
        "no display to open a window on; run it on a desktop or under xvfb-run, or open report.html instead"
    )


def view(folder: Path, screenshot: Path | None, budget: int, cut: bool) -> None:
    if screenshot is not None and screenshot.suffix.lower() != ".png":
        raise InputError(f"{screenshot}: a screenshot is a PNG; end its name with .png")
    run = SavedRun(folder)
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise _no_display()
    o3d = open3d()
    o3d.utility.set_verbosity_level(o3d.utility.VerbosityLevel.Error)
    window = o3d.visualization.VisualizerWithKeyCallback()
    if not window.create_window(f"gpa: {folder}", *_WINDOW) or window.get_render_option() is None:
        raise _no_display()
    try:
        scene = Scene.of(run, budget)
        scene.cut = cut
        _set_up(o3d, window, scene)
        points = sum(map(len, scene.after.values()))
        legend = f"residuals in red, {scene.exaggeration:g} times their length"
        print(f"{len(run.scans)} scans, {points:,} points drawn; {legend}", flush=True)
        if screenshot is None:
            print(KEYS, flush=True)
            window.run()
        else:
            _save(window, screenshot)
    finally:
        window.destroy_window()


def _set_up(o3d: Any, window: Any, scene: Scene) -> None:
    def draw(first: bool = False) -> float:
        """Returns the size that Open3D measures its zoom by."""
        window.clear_geometries()
        for geometry in (geometries := scene.geometries(o3d)):
            window.add_geometry(geometry, reset_bounding_box=first)
        return float(
            np.ptp([end for each in geometries for end in (each.get_min_bound(), each.get_max_bound())], axis=0).max()
        )

    def on(key: str, change: Any) -> None:
        def pressed(_: Any) -> bool:
            change()
            draw()
            print(scene.caption, flush=True)
            return True

        window.register_key_callback(ord(key), pressed)

    on("B", lambda: setattr(scene, "before", not scene.before))
    on("T", lambda: setattr(scene, "ties", not scene.ties))
    on("C", lambda: setattr(scene, "cut", not scene.cut))
    on("A", lambda: setattr(scene, "alone", None))
    on("N", lambda: scene.step(1))
    on("J", lambda: scene.step(-1))
    extent = draw(first=True)
    window.get_render_option().point_size = 1.5
    window.get_render_option().mesh_show_back_face = True
    camera = window.get_view_control()
    camera.set_front(_FRONT)
    camera.set_up([0.0, 0.0, 1.0])
    camera.set_lookat([0.0, 0.0, 0.0])
    camera.set_zoom(scene.half_height / extent)


def _save(window: Any, path: Path) -> None:
    from PIL import Image

    window.poll_events()
    window.update_renderer()
    pixels = np.asarray(window.capture_screen_float_buffer(do_render=True))
    with written_whole(path) as partial:
        Image.fromarray(np.rint(255 * pixels).astype(np.uint8)).save(partial, "PNG")
    print(f"Wrote {path}")
