"""The `traffic` command."""

from argparse import Namespace

import numpy as np

import sqp_jax as sj
from sqp_jax._command import session
from sqp_jax._command.maps import plot_traffic
from sqp_jax._files import writing
from sqp_jax._files.constraint_files import read_column
from sqp_jax._files.table import Table
from sqp_jax._files.tntp import read_places

_STEPS_A_ROUND = 20  # about the work of a round, in passes over the flows by origin


def traffic(arguments: Namespace) -> int:
    if arguments.output:
        writing.check_destination(arguments.output, (".csv",), arguments.force)
    if arguments.zone_times:
        writing.check_destination(arguments.zone_times, writing.TABLE_FORMATS, arguments.force)
        writing.check_destinations(
            {"--output": arguments.output, "--zone-times": arguments.zone_times}
        )
    if arguments.plot:
        writing.check_destination(arguments.plot, writing.PICTURE_FORMATS, arguments.force)
    elif arguments.nodes:
        raise ValueError("--nodes serves only the map, so it needs --plot")
    with session.stages("reading", "solving", "writing") as stages:
        session.start_jax()
        factors = {name: getattr(arguments, name) for name in ("toll_factor", "distance_factor")}
        network = sj.read_tntp(arguments.net, arguments.trips, **factors)
        places = arguments.nodes and read_places(arguments.nodes, arguments.net)
        limits = arguments.limits and session.number(arguments.limits)
        if arguments.limits and limits is None:
            limits = read_column(arguments.limits)
        next(stages)
        options = session.solver_options(
            arguments, _STEPS_A_ROUND * len(network.tail) * len(network.demand)
        )
        solution = sj.solve_traffic(network, limits=limits, history=bool(arguments.plot), **options)
        flows, costs, tolls = map(
            np.asarray, (solution.x, network.cost(solution.x), solution.multiplier)
        )
        next(stages)
        files = {}
        if solution.converged and arguments.output:
            rows = enumerate(np.stack([flows, costs, tolls], axis=1).tolist(), 1)
            text = "link,flow,cost,toll\n" + "".join(
                f"{k},{a!r},{b!r},{c!r}\n" for k, (a, b, c) in rows
            )
            files[arguments.output] = text.encode()
        if solution.converged and arguments.zone_times:
            # Drivers choose their routes by the costs with the tolls that hold any limits.
            times = np.asarray(network.zone_times(costs + tolls))
            table = Table(times, tuple(range(1, len(times) + 1)), "zone times")
            files[arguments.zone_times] = writing.encode_table(arguments.zone_times, table)
        if solution.converged and arguments.plot:
            files[arguments.plot] = writing.encode_figure(
                arguments.plot, plot_traffic(network, solution, places)
            )
        written = session.write(arguments, files)
    figures = {
        "relative_gap": float(np.asarray(solution.relative_gap)),
        "total_cost": float(flows @ costs),
    }
    return session.conclude(arguments, solution, figures, written)
