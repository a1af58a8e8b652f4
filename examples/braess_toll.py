"""Remove the Braess paradox with a toll on the bridge, found by gradient descent.

Six drivers cross four roads and a bridge. With the bridge free each takes 92 minutes, and without
it only 83. A toll of 13 minutes empties it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import sqp_jax as sj

# The links cost 10 v, 50 + v, 50 + v, 10 + v (the bridge) and 10 v.
TIMES, SLOPES = np.array([1e-8, 50, 50, 10, 1e-8]), np.array([10, 1, 1, 1, 10])
NETWORK = sj.Network(
    tail=[0, 0, 2, 2, 3],
    head=[2, 3, 1, 3, 1],
    free_flow_time=TIMES,
    capacity=1,
    demand=[[0, 6], [0, 0]],
    b=SLOPES / TIMES,
    power=1,
)


@jax.jit
@jax.value_and_grad
def travel_time(toll: jax.Array) -> jax.Array:
    """The mean time on the road at equilibrium. The toll is a transfer, and is not counted."""
    flow = sj.solve_traffic(NETWORK.replace(toll=jnp.zeros(5).at[3].set(toll))).x
    return flow @ NETWORK.cost(flow) / 6


def main() -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    toll = 0.0
    for _ in range(20):
        time, slope = map(float, travel_time(toll))
        print(f"toll {toll:5.2f}: {time:.2f} minutes a trip")
        if abs(slope) < 1e-4:
            break
        toll -= 4 * slope
    return toll, time


if __name__ == "__main__":
    main()
