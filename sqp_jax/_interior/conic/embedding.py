"""One interior-point step on cones, in the homogeneous embedding of Andersen and Ye (1999).

The embedding divides u, s and z by a further unknown tau, and adds the equation that the duality
gap is -kappa / tau. tau and kappa are one more gap and dual. If the problem has a solution, kappa
tends to 0. If not, tau does, and the iterate grows into a certificate. Nor must the start be larger
than the solution, as it must be without the embedding.

The embedding has no scale of its own, so tau is put back to 1 after each step. In those terms, its
Newton step is the plain one plus a multiple of one more, and the iterate still moves along a line.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sqp_jax._interior.cones.orthant import OrthantPair
from sqp_jax._interior.cones.product import Pairs
from sqp_jax._interior.conic.newton import Change, Newton
from sqp_jax._interior.conic.programme import Iterate
from sqp_jax._interior.mehrotra import Path, predict_and_correct
from sqp_jax._jax import trees
from sqp_jax._jax.trees import Node
from sqp_jax._linalg.krylov import Linear

# A short step goes the first share of the way to the cones' boundary, and a full one the second. A
# short step shows that the iterate is far from the central path, so it must keep more distance.
_TO_BOUNDARY, _NEAREST_BOUNDARY = 0.75, 0.99


class _Direction(Node):
    """A step of the embedding. tau and kappa come last in `gaps` and `duals`."""

    gaps: Any
    duals: Any
    # The same step for the iterate over tau, and the share of the residuals that it removes.
    plain: Change
    share: Array


class Step(Node):
    """The line along which the iterate and kappa move, and how far they should go."""

    direction: Iterate
    kappa: Array
    length: Array
    # The factor by which the embedding's residuals and products then fall.
    gain: Array


def find_step(
    newton: Newton, solve: Linear, kappa: Array, allowed: Array, only_centre: Array
) -> Step:
    """Mehrotra's step. `allowed` is the error that it may leave in each unknown's equation."""
    programme, one = newton.programme, jnp.ones_like(kappa)
    pair = Pairs.of((*newton.pair.parts, OrthantPair(one, kappa)))
    unit = programme.cones.unit(kappa.dtype)
    units = pair.unit((*programme.cones.unpacked(jnp.asarray(unit)), one))
    total = trees.dot(pair.gaps, pair.duals)

    # The plain predictor, and the response to a change in tau. Both are solved in one pass.
    pulls = jax.tree.map(lambda v: jnp.stack([-v, -2 * v]), newton.pair.duals)
    both = jax.vmap(lambda duals: newton.solved(solve, one, duals, allowed))(pulls)
    predictor, response = (jax.tree.map(lambda v, k=k: v[k], both) for k in range(2))
    resistance = total - newton.work(response)

    def towards(aim: Any, centring: Array | int) -> _Direction:
        aimed = pair.dual_for(aim)
        *duals, last = trees.subtract(aimed, pair.duals)
        share = one - centring
        is_predictor = isinstance(centring, int)
        plain = predictor if is_predictor else newton.solved(solve, share, tuple(duals), allowed)
        # The embedding's own equation, less a combination of the others.
        tau = (newton.work(plain) + trees.dot(pair.gaps, aimed) - centring * total) / resistance
        plain = trees.add_scaled(plain, tau, response)
        gaps = *trees.add_scaled(plain.gaps, tau, newton.pair.gaps), tau
        duals = *trees.add_scaled(plain.duals, tau, newton.pair.duals), last - kappa * tau
        return _Direction(gaps, duals, plain, share + tau)

    count = jnp.asarray(programme.cones.degree + 1, kappa.dtype)
    path = Path(units, jax.tree.map(lambda _: one, units), count, None)
    found, centring = predict_and_correct(pair, path, towards, only_centre)
    plain, tau, longest = found.plain, found.gaps[-1], pair.longest_step(found.gaps, found.duals)
    nearness = _TO_BOUNDARY + (_NEAREST_BOUNDARY - _TO_BOUNDARY) * jnp.minimum(longest, 1)
    length = jnp.minimum(nearness * longest, 1)
    return Step(
        Iterate(plain.unknowns, newton.gap_rows(plain, found.share), plain.dual_rows),
        found.duals[-1] - kappa * tau,
        length / (1 + length * tau),
        1 - length * (1 - centring),
    )
