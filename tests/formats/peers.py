"""Cloud files written and read by laspy, pye57 and Open3D, never by the package."""

import laspy
import numpy as np
import pye57
from scipy.spatial.transform import Rotation

from tests.helpers import moved, read_with_open3d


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


def e57_columns(records):
    prototype = pye57.libe57.StructureNode(records.prototype())
    arrays = {prototype[n].elementName(): np.empty(max(records.childCount(), 1)) for n in range(prototype.childCount())}
    buffers = pye57.libe57.VectorSourceDestBuffer()
    for name, array in arrays.items():
        buffers.append(pye57.libe57.SourceDestBuffer(records.destImageFile(), name, array, len(array), True, True))
    reader = records.reader(buffers)
    reader.read()
    reader.close()
    return arrays


def e57_pose(node):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_quat([node["pose"]["rotation"][part].value() for part in "xyzw"]).as_matrix()
    matrix[:3, 3] = [node["pose"]["translation"][part].value() for part in "xyz"]
    return matrix


def e57_records(file, index):
    """The valid points in the world, and their fields. Colour runs from 0 to 1."""
    scan = file.root["data3D"][index]
    fields = e57_columns(scan["points"])
    if "cartesianX" in fields:
        xyz = np.column_stack([fields[f"cartesian{axis}"] for axis in "XYZ"])
    else:
        turn = np.column_stack([fields["sphericalAzimuth"], -fields["sphericalElevation"]])
        xyz = Rotation.from_euler("ZY", turn).apply([1, 0, 0]) * fields["sphericalRange"][:, None]
    for name in (name for name in fields if name.startswith("color")):
        prototype = pye57.libe57.StructureNode(scan["points"].prototype())
        has_limits = scan.isDefined("colorLimits")
        fields[name] = fields[name] / (
            scan["colorLimits"][f"{name}Maximum"].value() if has_limits else prototype[name].maximum()
        )
    valid = fields.get("cartesianInvalidState", fields.get("sphericalInvalidState")) == 0
    return moved(e57_pose(scan), xyz[valid]), {name: values[valid] for name, values in fields.items()}


def e57_values(path):
    """Every value by its path, but for the points and what a new version of a file must change."""
    changing = (
        "guid pose points formatName versionMajor versionMinor e57LibraryVersion associatedData3DGuid originalGuids"
    )
    changing += " cartesianBounds colorLimits coordinateMetadata name"

    def walk(node, place):
        if isinstance(node, pye57.libe57.StructureNode | pye57.libe57.VectorNode):
            for child in (node[n] for n in range(node.childCount())):
                if child.elementName() not in changing.split():
                    yield from walk(child, f"{place}/{child.elementName()}".lstrip("/"))
        elif isinstance(node, pye57.libe57.CompressedVectorNode):
            yield place, {name: values.tolist() for name, values in e57_columns(node).items()}
        elif isinstance(node, pye57.libe57.BlobNode):
            yield place, bytes(node.read_buffer())
        else:
            yield place, node.scaledValue() if hasattr(node, "scaledValue") else node.value()

    with pye57.E57(str(path)) as file:
        return dict(walk(file.root, ""))


def write_plain_e57(path, scans, images=()):
    """Each scan is its nodes, with its columns under `points`. Whole numbers are written as such."""
    libe57 = pye57.libe57
    with pye57.E57(str(path), "w") as file:
        own = file.image_file

        def node(value):
            if not isinstance(value, dict):
                return {str: libe57.StringNode, int: libe57.IntegerNode, float: libe57.FloatNode}[type(value)](
                    own, value
                )
            structure = libe57.StructureNode(own)
            for key, each in value.items():
                structure.set(key, node(each))
            return structure

        for scan in scans:
            prototype, buffers = libe57.StructureNode(own), libe57.VectorSourceDestBuffer()
            arrays = {name: np.array(values, float) for name, values in scan["points"].items()}
            for name, values in scan["points"].items():
                is_whole = np.asarray(values).dtype.kind == "i"
                prototype.set(name, libe57.IntegerNode(own, 0, 0, 65535) if is_whole else libe57.FloatNode(own, 0.0))
                buffers.append(libe57.SourceDestBuffer(own, name, arrays[name], len(values), True, True))
            structure = node({key: value for key, value in scan.items() if key != "points"})
            structure.set("points", points := libe57.CompressedVectorNode(own, prototype, libe57.VectorNode(own, True)))
            file.root["data3D"].append(structure)
            writer = points.writer(buffers)
            writer.write(len(values))
            writer.close()
        for image in images:
            file.root["images2D"].append(node(image))
    return path
