"""The one door to Open3D."""

import ctypes
import re
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from gpa.errors import GpaError
from gpa.formats.clouds.cloud import COLOURS, Cloud
from gpa.formats.clouds.summary import Summary, colour_ranges

_DEBIAN_PACKAGES = {
    "libusb": "libusb-1.0-0",
    "libGL": "libgl1",
    "libEGL": "libegl1",
    "libX11": "libx11-6",
    "libgomp": "libgomp1",
    "libudev": "libudev1",
    "libidn2": "libidn2-0",
    "libgfortran": "libgfortran5",
}
# Open3D gives attributes of these names a meaning of its own.
_OF_SPLATS = ("opacity", "scale", "rot", "f_dc", "f_rest")
RESERVED_NAMES = ("positions", "points", "colors", "normals", "rgb", "rgba", *_OF_SPLATS)


class Open3dMissing(GpaError):
    """Open3D cannot be imported here."""


def open3d() -> Any:
    if sys.platform == "linux" and "open3d" not in sys.modules:
        _load_libusb()
    try:
        import open3d
    except (ImportError, OSError) as error:
        library = re.search(r"(lib[A-Za-z]+\d*)[-\w.]*\.so", str(error))
        if library is None and isinstance(error, ModuleNotFoundError):
            remedy = "pip install open3d; on Linux it also needs the system packages libgl1, libegl1 and libusb-1.0-0"
        else:
            package = _DEBIAN_PACKAGES.get(library[1] if library else "", "libgl1 libegl1 libusb-1.0-0")
            remedy = f"install the system package {package} (apt-get install {package})"
        raise Open3dMissing(f"Open3D cannot be imported ({str(error).splitlines()[0]}); {remedy}") from None
    return open3d


def _load_libusb() -> None:
    """Open3D links against libusb, which a fresh machine may lack. The copy in a wheel will do."""
    try:
        ctypes.CDLL("libusb-1.0.so.0")
    except OSError:
        with suppress(ImportError, OSError):  # Open3D's own error will then name the library
            import libusb_package

            ctypes.CDLL(str(libusb_package.get_library_path()), mode=ctypes.RTLD_GLOBAL)


def to_tensor(cloud: Cloud) -> Any:
    """An `open3d.t.geometry.PointCloud` with every field."""
    o3d = open3d()
    result = o3d.t.geometry.PointCloud()
    fields = dict(cloud.fields)
    attributes = {"positions": cloud.xyz}
    if cloud.normals is not None:
        attributes["normals"] = cloud.normals.astype(cloud.xyz.dtype)  # Open3D breaks a PCD if the two differ
    if all(name in fields for name in COLOURS):
        attributes["colors"] = np.stack([fields.pop(name) for name in COLOURS], axis=1)
    attributes |= {f"{name}_" if name in attributes else name: values[:, None] for name, values in fields.items()}
    for name, values in attributes.items():
        result.point[name] = o3d.core.Tensor.from_numpy(np.require(values, requirements=["C", "W", "A"]))
    return result


def to_legacy(cloud: Cloud) -> Any:
    """An `open3d.geometry.PointCloud`: positions, normals and colours."""
    o3d = open3d()
    result = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(np.ascontiguousarray(cloud.xyz)))
    if cloud.normals is not None:
        result.normals = o3d.utility.Vector3dVector(np.ascontiguousarray(cloud.normals))
    if len(cloud) and (ranges := colour_ranges(Summary.of([cloud]), cloud.meaning)):
        colours = np.stack([cloud.fields[name] for name in COLOURS], axis=1)
        low, high = np.transpose(ranges)
        result.colors = o3d.utility.Vector3dVector((colours - low) / (high - low))
    return result
