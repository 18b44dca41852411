import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpa
from tests.helpers import pose

triples = st.tuples(*[st.floats(-180, 180)] * 3)
transforms = st.builds(
    lambda *parts: gpa.Transform(pose(*parts)), triples, triples, st.tuples(*[st.floats(0.2, 5)] * 3)
)
POINTS = np.random.default_rng(0).normal(size=(5, 3))


@given(transforms, transforms)
def test_composition_applies_the_right_one_first(first, second):
    assert (second @ first).apply(POINTS) == pytest.approx(second.apply(first.apply(POINTS)), abs=1e-9)


@given(transforms)
def test_the_inverse_undoes(transform):
    assert (transform.inverse() @ transform).matrix == pytest.approx(np.eye(4), abs=1e-10)


@given(transforms)
def test_normals_stay_normal_and_keep_their_length(transform):
    normal = np.cross(POINTS[0], POINTS[1])
    turned = transform.apply_to_normals(normal)
    assert POINTS[:2] @ transform.linear.T @ turned == pytest.approx([0, 0], abs=1e-10)
    assert np.linalg.norm(turned) == pytest.approx(np.linalg.norm(normal))


def test_a_transform_is_an_immutable_value():
    transform = gpa.Transform(pose([1, 2, 3], [4, 5, 6]))
    assert len({transform, pickle.loads(pickle.dumps(transform))}) == 1
    with pytest.raises(ValueError, match="read-only"):
        transform.matrix[0, 0] = 2


def test_a_transposed_matrix_is_refused():
    with pytest.raises(gpa.InputError, match="transpose"):
        gpa.Transform(pose([1, 2, 3], [4, 5, 6]).T)
