"""A column takes the memory of a dense vector only while it is being solved."""

import pickle
import weakref

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from ritz_proto.sparse import SparseVector
from ritz_server.execution.columns import Columns, SparseBlock
from ritz_solvers import Options
from ritz_solvers.operators import as_operator
from ritz_solvers.planner.cache.matrix import MatrixCache
from ritz_solvers.runtime.collector import Collector
from ritz_solvers.runtime.request import SolveRequest
from ritz_solvers.runtime.task import SolveTask

DENSE = np.array([[0.0, 5, 0, 7], [1, 2, 3, 4], [0, 0, 0, 0]])
BLOCK = SparseBlock(
    [
        SparseVector(np.int32([1, 3]), np.array([5.0, 7])),
        DENSE[1].copy(),
        SparseVector(np.int32([]), np.array([])),
    ],
    4,
    DENSE.dtype,
)


def test_any_run_of_columns_expands_to_its_rows_after_pickling():
    columns = pickle.loads(pickle.dumps(Columns(BLOCK, -DENSE)))
    for which in (slice(0, 3), slice(1, 2), slice(2, 9)):
        assert_array_equal(columns[which].B, DENSE[which])
        assert_array_equal(columns[which].X0, -DENSE[which])
        assert_array_equal(list(columns[which].right_hand_sides()), DENSE[which])


def test_a_task_expands_its_column_late_and_lets_it_go_with_the_answer():
    made, answers = [], Collector()

    class Watched(SparseBlock):
        def __array__(self, dtype=None, copy=None):
            made.append(weakref.ref(array := super().__array__(dtype, copy)))
            return array

    B, request = Watched(BLOCK.vectors[:1], 4, DENSE.dtype), SolveRequest(Options(method="gmres"))
    task = SolveTask(request, as_operator(2 * np.eye(4)), MatrixCache(), B, None, 0, answers)
    assert not made
    task.run()
    assert_allclose(answers.columns()[0].x, DENSE[0] / 2)
    assert [array() for array in made] == [None]
