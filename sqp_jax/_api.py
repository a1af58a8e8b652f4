"""Where each public name lives. `sqp_jax` loads this module at first use."""

from sqp_jax._core.problem import Block as Block
from sqp_jax._core.problem import Point as Point
from sqp_jax._core.problem import Problem as Problem
from sqp_jax._core.solution import Solution as Solution
from sqp_jax._core.solution import Status as Status
from sqp_jax._engine.solve import solve as solve
from sqp_jax._methods.adaptive import AdaptiveSQP as AdaptiveSQP
from sqp_jax._methods.inexact import InexactSQP as InexactSQP
from sqp_jax._models.instances import random_instance as random_instance
from sqp_jax._models.nearness import nearest_correlation as nearest_correlation
from sqp_jax._models.nearness import nearest_matrix as nearest_matrix
from sqp_jax._sets.box import Box as Box
from sqp_jax._sets.box import Free as Free
from sqp_jax._sets.box import NonNegative as NonNegative
from sqp_jax._sets.psd import PSDCone as PSDCone
from sqp_jax._host.tntp import read_tntp as read_tntp
from sqp_jax._models.games import solve_game as solve_game
from sqp_jax._models.network import Network as Network
from sqp_jax._models.qp import solve_qp as solve_qp
from sqp_jax._models.traffic import solve_traffic as solve_traffic
from sqp_jax._engine.batch import solve_batch as solve_batch
