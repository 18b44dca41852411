"""Cloud files written and read by laspy, pye57 and Open3D, never by the package."""

import laspy
import numpy as np
import pye57
from scipy.spatial.transform import Rotation

from tests.helpers import read_with_open3d


def write_las(path, xyz, point_format=7, scale=1e-4, crs=None, **fields):
    header = laspy.LasHeader(version="1.4", point_format=point_format)
    header.offsets, header.scales = np.floor(xyz.min(axis=0)), [scale] * 3
    if extra := [name for name in fields if name not in header.point_format.dimension_names]:
        header.add_extra_dims([laspy.ExtraBytesParams(name, fields[name].dtype) for name in extra])
    if crs:
        header.add_crs(crs)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = xyz.T
    for name, values in fields.items():
        cloud[name] = values
    cloud.write(path)
    return path


def write_e57(path, scans):
    with pye57.E57(str(path), "w") as file:
        for name, (xyz, matrix) in scans.items():
            columns = {
                f"cartesian{axis}": np.ascontiguousarray(values) for axis, values in zip("XYZ", xyz.T, strict=True)
            }
            columns["intensity"] = np.linspace(0, 1, len(xyz), dtype="f4")
            file.write_scan_raw(
                columns,
                name=name,
                rotation=np.roll(Rotation.from_matrix(matrix[:3, :3]).as_quat(), 1),
                translation=matrix[:3, 3],
            )
    return path


def read_e57(path, index=0):
    with pye57.E57(str(path)) as file:
        header = file.get_header(index)
        arrays = {name: np.empty(header.point_count) for name in header.point_fields}
        buffers = pye57.libe57.VectorSourceDestBuffer()
        for name, array in arrays.items():
            buffers.append(pye57.libe57.SourceDestBuffer(file.image_file, name, array, len(array), True, True))
        reader = header.points.reader(buffers)
        reader.read()
        reader.close()
        posed = file.read_scan(index)
    names = {"colorRed": "red", "timeStamp": "gps_time", "nor:normalX": "nx", "nor:normalY": "ny", "nor:normalZ": "nz"}
    fields = {names.get(name, name.removeprefix("gpa:")): values for name, values in arrays.items()}
    return np.column_stack([posed[f"cartesian{axis}"] for axis in "XYZ"]), fields


def read_cloud(path):
    """World coordinates, and fields by name with `red` in 8 bits and normals as nx, ny, nz."""
    if path.suffix in (".las", ".laz"):
        cloud = laspy.read(path)
        fields = {
            name.replace("Normal", "n").lower(): np.asarray(cloud[name]) for name in cloud.point_format.dimension_names
        }
        return cloud.xyz, fields | ({"red": fields["red"] >> 8, "red_16": fields["red"]} if "red" in fields else {})
    if path.suffix == ".e57":
        return read_e57(path)
    if path.suffix in (".ply", ".pcd"):
        found = read_with_open3d(path)
        fields = {name: values[:, 0] for name, values in found.items()}
        fields |= dict(zip(("nx", "ny", "nz"), found["normals"].T, strict=True)) if "normals" in found else {}
        return found["positions"], fields | ({"red": fields["colors"]} if "colors" in found else {})
    table = np.genfromtxt(path, names=True, delimiter="," if path.suffix == ".csv" else None)
    return np.column_stack([table[axis] for axis in "xyz"]), {name: table[name] for name in table.dtype.names}
