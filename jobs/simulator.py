"""An existing simulator, wrapped as a black box: does a buffer overflow before it empties?

The state is [packets waiting, packets served]. Each step is one arrival or one service.
"""

import numpy as np

import rare_hpc as rh


def buffer(capacity: int = 30, load: float = 0.5, compiled: bool = True) -> rh.Simulator:
    def initial(rng):
        return np.array([1.0, 0.0])

    def step(state, rng):
        # Any code may go here, as long as its randomness is rng's and its memory is the state.
        if rng.random() < load / (1 + load):
            state[0] += 1
        else:
            state[0] -= 1
            state[1] += 1

    def score(state):
        return state[0]

    def empty(state):
        return state[0] <= 0

    if compiled:  # optional: with every function compiled, the loop around them is too
        from numba import njit

        initial, step, score, empty = map(njit, (initial, step, score, empty))
    return rh.Simulator(
        initial, step, score, target=capacity, abandon=empty, names=["waiting", "served"]
    )
