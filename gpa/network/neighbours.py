"""A head start for a large network: every body joins its best-connected neighbour, all at once (Borůvka 1926).

A few such rounds do what takes the sequential union hundreds of waves. Each fit sees only one neighbour, so it
cannot tell who is wrong: a round counts only if every sighting then agrees with its group.
"""

import numpy as np

from gpa.geometry.arrays import Floats, Groups, Ints, lengths, squared
from gpa.geometry.models.model import STRETCHES
from gpa.geometry.moments import Moments
from gpa.geometry.transform import homogeneous, moved
from gpa.network.bodies import SLIGHT, Bodies
from gpa.network.graph import ScanNetwork
from gpa.pairwise.robust import GROSS


def join_neighbours(given: Bodies) -> tuple[Ints, Floats, Bodies]:
    """Each body's group and its place there, and the groups as bodies."""
    bodies, count = given, len(given.models)
    untouched = group, group_from_body = np.arange(count), np.tile(np.eye(4), (count, 1, 1))
    while len(bodies.models) > 1:
        joins, matrices = _one_round(bodies)
        if 2 * (joins.max() + 1) > len(joins):  # waves do better with what is left
            break
        placed, by_body = moved(matrices.take(bodies.body, axis=0), bodies.xyz), Groups(bodies.body, len(joins))
        groups, row = bodies.averaged(joins, placed, bodies.weight)
        spread = np.sqrt(by_body.mean(squared(placed - by_body.mean(placed).take(bodies.body, axis=0))))
        misfits = lengths(placed - groups.xyz.take(row, axis=0))
        if (misfits > GROSS * spread[bodies.body]).any():  # the fault may lie in any round so far
            return *untouched, given
        if (misfits > SLIGHT * spread[bodies.body]).any():
            break
        group, group_from_body, bodies = joins[group], matrices[group] @ group_from_body, groups
    return group, group_from_body, bodies


def _one_round(bodies: Bodies) -> tuple[Ints, Floats]:
    """Each chain of neighbours is a group, in the frame of its last body."""
    neighbour, matrices = _fitted_to_neighbours(bodies)
    while (neighbour[neighbour] != neighbour).any():
        neighbour, matrices = neighbour[neighbour], matrices[neighbour] @ matrices
    return np.unique(neighbour, return_inverse=True)[1], matrices


def _fitted_to_neighbours(bodies: Bodies) -> tuple[Ints, Floats]:
    """A body that joins none is its own neighbour."""
    count, index = len(bodies.models), bodies.models.index
    network = ScanNetwork(bodies.body, bodies.point, count, bodies.point_count)
    links, (first, second, link) = network.links, network.shared_sightings
    # Twice the points that a fit needs, between bodies of one model. No two links rank alike, so none forms a loop.
    is_strong = (links.shared >= 2 * bodies.models.points_needed[links.first]) & (
        index[links.first] == index[links.second]
    )
    rank, best = (links.shared * len(links.shared) + np.arange(len(links.shared))) * is_strong, np.ones(count, np.intp)
    for ends in (links.first, links.second):
        np.maximum.at(best, ends, rank)
    backwards = best[links.second] == rank
    forwards = (best[links.first] == rank) & ~backwards
    own = np.concatenate([first[forwards[link]], second[backwards[link]]])
    other = np.concatenate([second[forwards[link]], first[backwards[link]]])

    neighbour, matrices = np.arange(count), np.tile(np.eye(4), (count, 1, 1))
    for model, alike in bodies.models.each():
        rows, theirs = own[alike[bodies.body[own]]], other[alike[bodies.body[own]]]
        if model.has(STRETCHES) or not len(rows):
            continue
        joining, one_row, number = np.unique(bodies.body[rows], return_index=True, return_inverse=True)
        by_body, weight = Groups(number, len(joining)), 1 / (1 / bodies.weight[rows] + 1 / bodies.weight[theirs])
        moments = Moments.by_group(bodies.xyz.take(rows, axis=0), bodies.xyz.take(theirs, axis=0), weight, by_body)
        linear = model.seeding_fit(moments)
        joins = bodies.are_determined(rows, by_body, moments, linear, model)
        neighbour[joining[joins]] = bodies.body[theirs[one_row[joins]]]
        matrices[joining[joins]] = homogeneous(linear, moments.translation(linear))[joins]
    return neighbour, matrices
