"""The usual recipes for registering clouds: all pairs by ICP, then a pose graph."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np

from gpa.formats.clouds.open3d_io import open3d
from gpa.geometry.arrays import Floats
from tools.benchmarks.cloud_sets import Poses

VOXELS = {"bunny": 0.0011, "facade": 0.093, "ring": 0.0016}
_COARSE, _FINE, _LEAST_FITNESS = 5.0, 1.5, 0.2

# From two scans' numbers to: the second from the first, the fitness, and the information matrix.
Pairwise = Callable[[int, int], tuple[Floats, float, Floats]]


def _pose_graph(names: list[str], pairwise: Pairwise, voxel: float) -> Poses:
    """Optimised from the best spanning tree, whose links are trusted; the others may be pruned."""
    pipelines = open3d().pipelines.registration
    graph = nx.Graph()
    graph.add_nodes_from(range(len(names)))
    for first, second in combinations(range(len(names)), 2):
        matrix, fitness, information = pairwise(first, second)
        if fitness > _LEAST_FITNESS:
            graph.add_edge(first, second, weight=fitness, matrix=matrix, information=information)
    tree, poses = nx.maximum_spanning_tree(graph), {0: np.eye(4)}
    for known, new in nx.bfs_edges(tree, 0):
        matrix = graph[known][new]["matrix"]
        poses[new] = poses[known] @ (np.linalg.inv(matrix) if known < new else matrix)
    number = {scan: index for index, scan in enumerate(poses)}
    problem = pipelines.PoseGraph()
    for pose in poses.values():
        problem.nodes.append(pipelines.PoseGraphNode(pose))
    for first, second, link in graph.subgraph(poses).edges(data=True):
        ends = number[min(first, second)], number[max(first, second)]
        problem.edges.append(
            pipelines.PoseGraphEdge(*ends, link["matrix"], link["information"], not tree.has_edge(first, second))
        )
    option = pipelines.GlobalOptimizationOption(_FINE * voxel, 0.25, reference_node=0)
    pipelines.global_optimization(
        problem,
        pipelines.GlobalOptimizationLevenbergMarquardt(),
        pipelines.GlobalOptimizationConvergenceCriteria(),
        option,
    )
    return {names[scan]: np.array(problem.nodes[index].pose) for scan, index in number.items()}


def open3d_multiway(clouds: dict[str, Floats], poses: Poses | None, voxel: float, radius: float) -> Poses:
    o3d, names = open3d(), list(clouds)
    o3d.utility.set_verbosity_level(o3d.utility.VerbosityLevel.Error)
    o3d.utility.random.seed(0)
    pipelines, within = o3d.pipelines.registration, o3d.geometry.KDTreeSearchParamHybrid

    def thinned(xyz: Floats, size: float) -> Any:
        cloud = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(xyz)).voxel_down_sample(size)
        cloud.estimate_normals(within(2.5 * size, 30))
        return cloud

    fine, size = [thinned(xyz, voxel) for xyz in clouds.values()], radius / 15
    coarse = [] if poses else [thinned(xyz, size) for xyz in clouds.values()]
    features = [pipelines.compute_fpfh_feature(cloud, within(5 * size, 100)) for cloud in coarse]

    def pairwise(first: int, second: int) -> tuple[Floats, float, Floats]:
        if poses:
            matrix = np.linalg.inv(poses[names[second]]) @ poses[names[first]]
        else:
            checks = [
                pipelines.CorrespondenceCheckerBasedOnEdgeLength(0.9),
                pipelines.CorrespondenceCheckerBasedOnDistance(1.5 * size),
            ]
            matrix = pipelines.registration_ransac_based_on_feature_matching(
                coarse[first],
                coarse[second],
                features[first],
                features[second],
                True,
                1.5 * size,
                pipelines.TransformationEstimationPointToPoint(False),
                3,
                checks,
                pipelines.RANSACConvergenceCriteria(100_000, 0.999),
            ).transformation
        for reach in (_COARSE, _FINE):
            found = pipelines.registration_icp(
                fine[first], fine[second], reach * voxel, matrix, pipelines.TransformationEstimationPointToPlane()
            )
            matrix = found.transformation
        information = np.eye(6)
        if found.fitness > _LEAST_FITNESS:
            information = pipelines.get_information_matrix_from_point_clouds(
                fine[first], fine[second], _FINE * voxel, matrix
            )
        return matrix, found.fitness, information

    return _pose_graph(names, pairwise, voxel)


def small_gicp_pairs(clouds: dict[str, Floats], poses: Poses, voxel: float, threads: int) -> Poses:
    """As Open3D's recipe, but kinder: a thinner cloud for the wide search, and no second pass without overlap."""
    import small_gicp

    names = list(clouds)
    levels = [
        (reach, [small_gicp.preprocess_points(xyz, size * voxel, num_threads=threads) for xyz in clouds.values()])
        for reach, size in ((_COARSE, 3), (_FINE, 1))
    ]

    def pairwise(first: int, second: int) -> tuple[Floats, float, Floats]:
        matrix = np.linalg.inv(poses[names[second]]) @ poses[names[first]]
        for reach, prepared in levels:
            (source, _), (target, tree) = prepared[first], prepared[second]
            found = small_gicp.align(
                target,
                source,
                tree,
                matrix,
                max_correspondence_distance=reach * voxel,
                num_threads=threads,
                translation_epsilon=voxel / 20,
            )
            matrix, fitness = found.T_target_source, found.num_inliers / source.size()
            if fitness <= _LEAST_FITNESS:
                break
        # Its Hessian is in the source's frame, as (rotation, translation), like Open3D's information matrix.
        return matrix, fitness, found.H * found.num_inliers / max(np.trace(found.H[3:, 3:]) / 3, 1e-30)

    return _pose_graph(names, pairwise, voxel)
