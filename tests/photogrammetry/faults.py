"""Small aerial blocks with one planted fault each."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import gpa
from gpa.geometry.transform import Transform
from tests.helpers import config, read_rows, write_rows
from tools.simulate import aerial


def run(block, folder=None, change=None, checks=0, seed=0, control=True, **keys):
    """The result, and the true points."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(folder or name)
        block.write(folder / "sparse")
        truth = aerial.with_ground_control(folder, block, checks, np.random.default_rng([seed, 1]), np.zeros(3))
        if control:
            keys |= {"image_points": "marks.csv", "control": "control.csv", "check": list(truth)[8:]}
        if change:
            write_rows(
                folder / "marks.csv",
                "image,point,u,v",
                [row.values() for row in change(read_rows(folder / "marks.csv"))],
            )
        return gpa.run(config(folder, reconstructions="sparse/*", output={"format": "xyz"}, **keys)), truth


def small(seed=0, **keys):
    return aerial.flight(points=300, seed=seed, **keys)


def changed(block, name, **parts):
    return replace(block, models=block.models | {name: replace(block.models[name], **parts)})


def domed(block, name, height):
    """One model is bent like a plate, with its cameras, so that its rays still nearly meet."""
    model = block.models[name].moved(to_world := Transform(block.world_from_model[name]))

    def slopes(xyz):
        return -2 * height * (xyz - to_world.translation) * [1, 1, 0] / 50**2

    def raised(xyz):
        rise = (slopes(xyz) * (xyz - to_world.translation)).sum(axis=1) / 2
        return xyz + np.outer(rise, [0, 0, 1]) - slopes(xyz) * xyz[:, 2:]

    tilts = Rotation.from_rotvec(np.cross([0, 0, 1], slopes(model.images.centres))).as_matrix()
    turned = model.images.rotation @ tilts
    images = replace(
        model.images, rotation=turned, translation=-np.einsum("nij,nj->ni", turned, raised(model.images.centres))
    )
    bent = replace(model, images=images, points=replace(model.points, xyz=raised(model.points.xyz))).moved(
        to_world.inverse()
    )
    return replace(block, models=block.models | {name: bent})


def mark_on_the_wrong_spot(wrong=True, seed=0):
    def change(rows):
        row = next(row for row in rows if row["point"] == "G2")
        row["u"] = float(row["u"]) + 25 * wrong
        return rows

    return run(small(seed), change=change)[0]


def another_photograph_of_that_name(wrong=True, seed=0):
    block = small(seed)
    names = list(block.models["part4"].images.names)
    if wrong:
        names[names.index("IMG_0064.JPG")] = "IMG_0001.JPG"
    return run(changed(block, "part4", images=replace(block.models["part4"].images, names=names)), control=False)[0]


def domed_model(wrong=True, seed=0):
    return run(domed(small(seed), "part2", 1.0 * wrong), control=False)[0]


def model_full_of_outliers(wrong=True, seed=0):
    block = small(seed)
    points, random = block.models["part3"].points, np.random.default_rng(0)
    xyz = points.xyz + (random.random((len(points.xyz), 1)) < 0.4 * wrong) * random.normal(0, 0.1, points.xyz.shape)
    return run(changed(block, "part3", points=replace(points, xyz=xyz)), control=False)[0]
