"""Both factors against NumPy's dense inverse, on random matrices."""

import multiprocessing
import subprocess
import sys

import numpy as np
import pytest

from gpa.adjustment.sparse import dense, pattern, schedule
from gpa.adjustment.sparse.cholesky import factorise


class Matrix:
    """Two islands and a lone node; links either way round; a point that nothing sees."""

    def __init__(self, block, nodes=61):
        random, half = np.random.default_rng(block), nodes // 2
        seen = [
            (first + node, point + 2 * first + 1)
            for first in (0, half)
            for point in range(50)
            for node in {(point + step) % half for step in random.integers(0, 5, 4)}
        ]
        self.sightings = tuple(random.permutation(seen).T)
        pairs = np.array([random.permutation([node, node + 7]) for node in range(0, half - 7, 2)])
        self.links = tuple(pairs.T)
        self.y, self.w = random.normal(size=(2, len(seen), 3, block))
        self.off = random.normal(size=(len(pairs), block, block))
        roots = random.normal(size=(nodes, block, block))
        self.diagonal = roots @ roots.transpose(0, 2, 1) + 400 * np.eye(block)
        self.pattern = pattern.Pattern(nodes, block, self.links, self.sightings)

        whole = np.zeros((nodes, block, nodes, block))
        whole[np.arange(nodes), :, np.arange(nodes)] = self.diagonal / 2
        whole[self.links[0], :, self.links[1]] = self.off
        whole, y = whole.reshape(nodes * block, -1), self.spread(self.y)
        self.inverse = np.linalg.inv(whole + whole.T - y.T @ y)

    def spread(self, blocks):
        rows = np.zeros((self.sightings[1].max() + 1, 3, *self.diagonal.shape[:2]))
        rows[self.sightings[1], :, self.sightings[0]] = blocks
        return rows.reshape(-1, self.diagonal[..., 0].size)

    def factor(self):
        return factorise(self.pattern, self.diagonal, self.off, self.y)


@pytest.fixture(params=["dense", "one thread", "three threads"])
def way(request, monkeypatch):
    monkeypatch.setattr(dense, "_SLAB", 200)
    if request.param != "dense":
        monkeypatch.setattr(pattern, "_DENSE_UNKNOWNS", 0)
        monkeypatch.setattr(pattern, "default_threads", lambda: 1 if request.param == "one thread" else 3)
        monkeypatch.setattr(schedule, "_WORTH_THREADS", 0)
        monkeypatch.setattr("gpa.adjustment.sparse.ordering._FRONT_OVERHEAD", 1e3)
    return request.param


@pytest.mark.parametrize("block", [3, 4, 9])
def test_solutions_and_the_selected_inverse(way, block):
    matrix = Matrix(block)
    assert matrix.pattern.is_dense == (way == "dense")
    assert way == "dense" or len(matrix.pattern.schedule.branches) == (way == "three threads") * 3
    factor, nodes = matrix.factor(), len(matrix.diagonal)
    for columns in [(), (3,), (20,)]:
        right = np.random.default_rng(1).normal(size=(nodes, block, *columns))
        expected = matrix.inverse @ right.reshape(nodes * block, -1)
        assert factor.solve(right) == pytest.approx(expected.reshape(right.shape), abs=1e-14)

    diagonal, links, product = factor.selected_inverse(matrix.w)
    blocks = matrix.inverse.reshape(nodes, block, nodes, block)
    assert diagonal == pytest.approx(blocks[np.arange(nodes), :, np.arange(nodes)], abs=1e-15)
    assert links == pytest.approx(blocks[matrix.links[0], :, matrix.links[1]], abs=1e-15)
    expected = (matrix.spread(matrix.w) @ matrix.inverse).reshape(-1, 3, nodes, block)
    assert product == pytest.approx(expected[matrix.sightings[1], :, matrix.sightings[0]], abs=1e-14)


def test_a_matrix_that_is_not_positive_definite_is_refused_wherever_the_fault_lies(way):
    matrix = Matrix(4)
    for node in range(len(matrix.diagonal)):
        matrix.diagonal[node] *= -1
        with pytest.raises(np.linalg.LinAlgError):
            matrix.factor()
        matrix.diagonal[node] *= -1


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("way", ["three threads"], indirect=True)
def test_a_forked_process_does_not_wait_for_its_parents_threads(way):
    (matrix := Matrix(3)).factor()
    child = multiprocessing.get_context("fork").Process(target=matrix.factor, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_small_job_does_not_load_the_compiler():
    script = "import sys, gpa; from tools.simulate import networks; gpa.adjust(networks.grid(100).ties()).precision; "
    subprocess.run([sys.executable, "-c", script + "assert 'numba' not in sys.modules"], check=True)
