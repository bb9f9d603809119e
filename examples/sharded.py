"""A Lasso whose matrix is spread over processes, each of which only ever holds its own block.

`python examples/sharded.py [rows|columns]` starts two processes on this machine. On a cluster, run `work` on
each host with the address of the first.
"""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxgap as jg

PROCESSES, D, N = 2, 200, 120


def block(rows, columns):
    """Stands for reading one's own part of the data from disk."""
    i, j = np.ogrid[rows, columns]
    return np.sin((1.0 + i) * (1.0 + j) ** 1.5)


def work(address, rank, split):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, PROCESSES, rank, coordinator_bind_address=address)
    spec = PartitionSpec("hosts", None) if split == "rows" else PartitionSpec(None, "hosts")
    sharding = NamedSharding(Mesh(jax.devices(), ("hosts",)), spec)
    own = lambda index: block(slice(*index[0].indices(D)), slice(*index[1].indices(N)))
    A = jax.make_array_from_callback((D, N), sharding, own)
    y = np.cos(np.arange(D) ** 2.0)

    problem = jg.Problem(jg.LeastSquares(y), jg.L1(8.0), A)  # From here on nothing is different.
    for solver in (None, jg.FISTA(), jg.ProximalGradient()):
        solution = jg.solve(problem, solver)
        certificate = jg.certify(problem, solution.params, dual=solution.dual)
        if rank == 0:
            print(f"{solution}, certified again to {certificate.gap:.1e}")
    jax.distributed.shutdown()


def launch(split):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, __file__, split, address, str(r)]) for r in range(PROCESSES)]
    try:
        sys.exit(max(abs(worker.wait(timeout=300)) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) > 2:
        work(sys.argv[2], int(sys.argv[3]), sys.argv[1])
    else:
        launch(sys.argv[1] if len(sys.argv) > 1 else "rows")
