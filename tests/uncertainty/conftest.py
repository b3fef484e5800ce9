import signal

import pylops
import pytest


@pytest.fixture
def pressing():
    """Return a maker of operators that press Ctrl-C hard at their n-th forward product."""

    def make(matrix, press_at):
        pressed = []

        def forward(x):
            if Op.matvec_count == press_at and not pressed:
                pressed.append(True)
                signal.default_int_handler(signal.SIGINT, None)
            return matrix @ x

        Op = pylops.FunctionOperator(forward, matrix.T.dot, *matrix.shape)
        return Op

    return make
