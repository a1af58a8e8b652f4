"""Run the benchmarks, and write a table, the raw figures and plots."""

import argparse
import os
import sys
import time
from pathlib import Path

# These force an old BLAS kernel, which would be unfair to the NumPy peers.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)
# Some measurements run in child processes, which need their share of an accelerator's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def plot(folder: Path, results: dict[str, list[dict]]) -> None:
    from matplotlib.figure import Figure

    if rows := results.get("peers"):
        figure = Figure(figsize=(7, 3.6), layout="constrained")
        axes = figure.subplots()
        for k, name in enumerate(list(rows[0])[4:]):
            costs = [row[name] for row in rows if row[name] != "not run"]
            places = [i + 0.2 * (k - 1.5) for i in range(len(costs))]
            bars = axes.bar(places, costs, 0.2, label=name.replace("ours", "sqp_jax"))
            axes.bar_label(bars, fmt="%.0f", fontsize=8)
        axes.set_xticks(range(len(rows)), [row["range"] for row in rows])
        top = 2 * axes.dataLim.ymax  # room for the tallest bar's label
        axes.set(
            yscale="log",
            ylim=(10, top),
            ylabel="cost in eigh",
            xlabel="eigenvalues of M",
            title=f"Problem (6.1) at n = {rows[0]['n']}, at equal accuracy",
        )
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(folder / "peers.png", dpi=110)
    if rows := results.get("scaling"):
        figure, sizes = Figure(figsize=(9, 3), layout="constrained"), [row["n"] for row in rows]
        labels = {"seconds": "seconds", "eigh": "cost in eigh", "peak GB": "peak memory, GB"}
        for axes, (key, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
            axes.plot(sizes, [row[key] for row in rows], "o-")
            axes.set(
                xlabel="n",
                ylabel=label,
                **(
                    {"yscale": "log"}
                    if key == "seconds"
                    else {"ylim": (0, 1.2 * max(row[key] for row in rows))}
                ),
            )
            axes.grid(alpha=0.3)
        figure.savefig(folder / "scaling.png", dpi=110)


def main() -> None:
    import jax

    from benchmarks import (
        accelerator,
        cones,
        conic,
        extras,
        files,
        forms,
        hard,
        kept_bases,
        layers,
        nearness,
        output,
        qp,
        semidefinite,
        startup,
        structure,
        terms,
        traffic,
        where,
    )

    jax.config.update("jax_enable_x64", True)
    names = ("default", "peers", "scaling", "correlation", "batch", "repair", "gradient")
    suites = {name: getattr(nearness, name) for name in names} | {
        "qp": qp.run,
        "qp-batch": qp.batch,
        "games": forms.games,
        "crossover": forms.crossover,
        "three-blocks": kept_bases.paper,
        "three-blocks-large": kept_bases.larger,
        "three-blocks-peers": kept_bases.peers,
        "kept-orders": kept_bases.orders,
        "kept-batch": kept_bases.batch,
        "semidefinite": semidefinite.beside_scs,
        "cones": cones.others,
        "sdplib": conic.sdplib,
        "inequalities": conic.inequalities,
        "conic-batch": conic.batches,
        "layers": layers.run,
        "terms": terms.beside_admm,
        "terms-scs": terms.beside_scs,
        "lasso": terms.lasso,
        "many-blocks": terms.many_blocks,
        "ceilings": hard.ceilings,
        "stress": hard.stress,
        "completion": extras.completion,
        "linear": extras.linear,
        "density": extras.density,
        "shrinking": structure.shrinking,
        "factors": structure.factors,
        "sparse": structure.sparse,
        "sparse-files": structure.sparse_files,
        "toeplitz": structure.toeplitz,
        "traffic": traffic.networks,
        "limits": traffic.limits,
        "reading": files.reading,
        "extreme-files": files.extremes,
        "first-call": startup.first_calls,
        "invalid-member": accelerator.invalid_member,
        "profile": where.run,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, in a few minutes")
    parser.add_argument("--only", nargs="+", choices=suites, default=list(suites))
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    arguments, results = parser.parse_args(), {}
    for name in arguments.only:
        start = time.perf_counter()
        results[name] = suites[name](arguments.quick)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        print(f"## {name}\n\n{output.markdown(results[name])}\n", flush=True)
        output.save(arguments.output, "results", results)
    # The targets are set for the full sizes.
    if not arguments.quick and (targets := output.targets(results)):
        print(f"## targets\n\n{output.markdown(targets)}\n")
        output.save(arguments.output, "results", results | {"targets": targets})
    plot(arguments.output, output.figures(results))
    print(f"Written to {arguments.output}", file=sys.stderr)


if __name__ == "__main__":
    main()
