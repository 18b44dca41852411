"""COLMAP's camera models: from a ray in the camera's frame (x right, y down, z ahead) to a pixel, and back."""

from dataclasses import dataclass

import numpy as np

from gpa.geometry.arrays import Floats, lengths, squared

# By name: COLMAP's number, and the parameters in their order.
CAMERA_MODELS = {
    "SIMPLE_PINHOLE": (0, "f cx cy"),
    "PINHOLE": (1, "fx fy cx cy"),
    "SIMPLE_RADIAL": (2, "f cx cy k1"),
    "RADIAL": (3, "f cx cy k1 k2"),
    "OPENCV": (4, "fx fy cx cy k1 k2 p1 p2"),
    "OPENCV_FISHEYE": (5, "fx fy cx cy k1 k2 k3 k4"),
    "FULL_OPENCV": (6, "fx fy cx cy k1 k2 p1 p2 k3 d1 d2 d3"),
    "FOV": (7, "fx fy cx cy omega"),
    "SIMPLE_RADIAL_FISHEYE": (8, "f cx cy k1"),
    "RADIAL_FISHEYE": (9, "f cx cy k1 k2"),
    "THIN_PRISM_FISHEYE": (10, "fx fy cx cy k1 k2 p1 p2 k3 k4 s1 s2"),
}
_NEWTON_STEPS, _NUDGE = 20, 1e-7


@dataclass(frozen=True)
class Camera:
    model: str
    width: int
    height: int
    parameters: tuple[float, ...]

    def _terms(self, names: str) -> list[float]:
        """Zero for one that the model lacks."""
        own = dict(zip(CAMERA_MODELS[self.model][1].split(), self.parameters, strict=True))
        return [own.get(name, own.get("f", 0.0) if name in ("fx", "fy") else 0.0) for name in names.split()]

    @property
    def focal_length(self) -> float:
        """In pixels."""
        return float(np.mean(self._terms("fx fy")))

    def pixels(self, rays: Floats) -> Floats:
        flat = rays[:, :2] / np.maximum(rays[:, 2:], 1e-6 * lengths(rays)[:, None] + 1e-300)
        if self.model.endswith("FISHEYE"):
            radius = lengths(flat)[:, None] + 1e-300
            flat = flat * (np.arctan(radius) / radius)
        return self._distorted(flat) * self._terms("fx fy") + self._terms("cx cy")

    def rays(self, pixels: Floats) -> Floats:
        """Of unit length."""
        flat = goal = (pixels - self._terms("cx cy")) / self._terms("fx fy")
        for _ in range(_NEWTON_STEPS):
            now = self._distorted(flat)
            if np.abs(goal - now).max(initial=0.0) < 1e-14:
                break
            slopes = np.stack([self._distorted(flat + nudge) - now for nudge in _NUDGE * np.eye(2)], axis=2) / _NUDGE
            flat = flat + np.clip(np.linalg.pinv(slopes) @ (goal - now)[:, :, None], -1, 1)[:, :, 0]
        radius = lengths(flat)
        angle = radius if self.model.endswith("FISHEYE") else np.arctan(radius)
        return np.column_stack([flat * (np.sin(angle) / (radius + 1e-300))[:, None], np.cos(angle)])

    def _distorted(self, flat: Floats) -> Floats:
        k1, k2, k3, k4, d1, d2, d3, p1, p2, s1, s2, omega = self._terms("k1 k2 k3 k4 d1 d2 d3 p1 p2 s1 s2 omega")
        r2 = squared(flat)[:, None]
        if omega:  # Devernay and Faugeras (2001)
            radius = np.sqrt(r2) + 1e-150
            return flat * np.arctan(2 * radius * np.tan(omega / 2)) / (radius * omega)
        result = flat * (1 + r2 * (k1 + r2 * (k2 + r2 * (k3 + r2 * k4))))
        if d1 or d2 or d3:
            result /= 1 + r2 * (d1 + r2 * (d2 + r2 * d3))
        if p1 or p2 or s1 or s2:
            result += 2 * flat * (flat @ [p2, p1])[:, None] + r2 * [p2 + s1, p1 + s2]
        return result
