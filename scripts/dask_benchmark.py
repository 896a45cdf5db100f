"""Measure fits on a local Dask cluster.

race         time an L1 logistic fit against dask-glm (install it first), to one objective
traffic      count the rounds of several fits, and the bytes that each round moves
out-of-core  fit from Zarr and Parquet files several times larger than the workers' memory
"""

import argparse
import contextlib
import pickle
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import scipy.sparse
from distributed import Client, LocalCluster, wait
from scipy.special import expit

import fastprox as fp

# Every solver must come this close to the least objective, relatively.
ACCURACY = 1e-6


class CountingClient(Client):
    """Lists the bytes that come back from each computation that is waited for."""

    replies: list[int]

    def get(self, graph: Any, keys: Any, **options: Any) -> Any:
        results = super().get(graph, keys, **options)
        if options.get("sync", True) and hasattr(self, "replies"):
            self.replies.append(len(pickle.dumps(results)))
        return results


@contextlib.contextmanager
def cluster(options: argparse.Namespace, memory: Any = "auto") -> Iterator[CountingClient]:
    local = LocalCluster(
        n_workers=options.workers,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address=None,
    )
    with local, CountingClient(local) as client:
        yield client


def simulate_block(seed: int, rows: int, columns: int, correlation: float, family: str) -> Any:
    """Return equicorrelated columns, of which a fifth matter, and then the response."""
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))
    X += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    count = min(max(columns // 5, 1), 20)
    eta = X[:, :count] @ (np.cos(np.arange(count)) * np.sqrt(2 / count))
    if family == "gaussian":
        return np.column_stack([X, eta + rng.normal(size=rows)])
    y = rng.binomial(1, expit(2 * eta)) if family == "binomial" else rng.poisson(np.exp(eta / 2))
    return np.column_stack([X, y])


def simulate(
    rows: int, columns: int, blocks: int, correlation: float = 0.0, family: str = "binomial"
) -> Any:
    height = rows // blocks
    return da.map_blocks(
        lambda block_id: simulate_block(block_id[0], height, columns, correlation, family),
        chunks=((height,) * blocks, (columns + 1,)),
        meta=np.empty((0, 0)),
    )


def split_and_keep(table: Any) -> tuple[Any, Any]:
    X, y = table[:, :-1].map_blocks(np.ascontiguousarray), table[:, -1].map_blocks(np.copy)
    X, y = Client.current().persist([X, y])
    wait([X, y])
    return X, y


def timed(fit: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    found = fit(*arguments, **keywords)
    return time.perf_counter() - start, found


def race(options: argparse.Namespace) -> None:
    """Neither side has an intercept, because dask-glm would penalise it."""
    from dask_glm import algorithms

    with cluster(options):
        shape = options.rows, options.columns, options.blocks
        X, y = split_and_keep(simulate(*shape, options.correlation))
        count = X.shape[0]
        alpha = 0.05 * float(abs(X.T @ (y - 0.5)).max().compute()) / count

        def objective(w: Any) -> float:
            eta = X @ np.asarray(w)
            loss = (da.logaddexp(0, eta) - y * eta).mean().compute()
            return float(loss + alpha * np.abs(w).sum())

        def ours(tol: float) -> Any:
            settings = {"family": "binomial", "fit_intercept": False, "tol": tol}
            return fp.PenalizedRegressor(alpha=alpha, **settings).fit(X, y).coef_

        least = objective(ours(1e-12))  # this also loads the compiled code on the workers
        seconds, w = min((timed(ours, ACCURACY / 2) for _ in range(3)), key=lambda run: run[0])
        print(
            f"fastprox: {seconds:.2f} s, objective {objective(w) / least - 1:.1e} above the least"
        )
        assert objective(w) <= least * (1 + ACCURACY)

        # Its stopping rules are turned off, and it gets the fewest iterations that suffice.
        # Its other solvers refuse an L1 penalty.
        shared = {"regularizer": "l1", "lamduh": alpha * count, "normalize": False}
        rivals = {
            "proximal_grad": {"tol": 0.0},
            # Its default rho of 1 crawls on so many rows; this is near a block's curvature.
            "admm": {"abstol": 0.0, "reltol": 0.0, "rho": 0.1 * count / options.blocks},
        }
        for name, settings in rivals.items():
            for max_iter in np.unique(np.geomspace(1, 2000, 32).round().astype(int)).tolist():
                solve = getattr(algorithms, name)
                theirs, w = timed(solve, X, y, max_iter=max_iter, **shared, **settings)
                excess = objective(w) / least - 1
                if excess <= ACCURACY or theirs > options.patience:
                    break
            verdict = "" if excess <= ACCURACY else "NOT REACHED, so more than "
            print(
                f"dask-glm {name}: {theirs:.2f} s for {max_iter} iterations, objective "
                f"{excess:.1e} above the least; {verdict}{theirs / seconds:.1f} times as long"
            )


def sparse_block(seed: int, rows: int, columns: int) -> Any:
    return scipy.sparse.random_array((rows, columns), density=20 / columns, format="csr", rng=seed)


def traffic_cases(rows: int, columns: int, blocks: int) -> Iterator[tuple[str, Any, Any, Any]]:
    for family in ("gaussian", "binomial", "poisson"):
        X, y = split_and_keep(simulate(rows, columns, blocks, 0.3, family))
        yield f"lasso, {family}", fp.Lasso(0.01, family=family).fit, X, y
        if family == "binomial":
            yield "fused lasso, binomial", fp.FusedLasso(0.01, family=family).fit, X, y
        if family != "poisson":
            settings = {"family": family, "alphas": 20}
            yield (
                f"path of 20 alphas, {family}",
                lambda X, y, settings=settings: fp.regularization_path(X, y, **settings),
                X,
                y,
            )
    height, width = rows // blocks, 5000
    X = da.map_blocks(
        lambda block_id: sparse_block(block_id[0], height, width),
        chunks=((height,) * blocks, (width,)),
        meta=scipy.sparse.csr_array((0, 0)),
    ).persist()
    signal = X.map_blocks(lambda block: block[:, :100].sum(axis=1), drop_axis=1, meta=np.empty(0))
    noise = da.random.default_rng(0).logistic(size=X.shape[0], chunks=height)
    y = (3 * signal + noise > 0.5).persist()
    yield "lasso, binomial, sparse", fp.Lasso(2e-4, family="binomial").fit, X, y
    ridge = fp.ElasticNet(1e-4, l1_ratio=0.0, family="binomial")
    yield "ridge, binomial, sparse", ridge.fit, X, y


def traffic(options: argparse.Namespace) -> None:
    """A reply to the client is as large as what one block sends up the tree."""
    with cluster(options) as client:

        def exchanged() -> int:
            totals = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
            return sum(totals.values())

        print("| fit | rows | columns | rounds | largest reply | all replies | between workers |")
        for name, fit, X, y in traffic_cases(options.rows, options.columns, options.blocks):
            wait([X, y])
            before, client.replies = exchanged(), []
            fit(X, y)
            replies = client.replies
            sizes = max(replies), sum(replies), exchanged() - before
            cells = [name, *X.shape, len(replies), *(f"{size / 1000:.0f} kB" for size in sizes)]
            print("| " + " | ".join(map(str, cells)) + " |")


def out_of_core(options: argparse.Namespace) -> None:
    """Judge each fit by its optimality conditions, which Dask computes afresh."""
    limit, columns, alpha = options.memory * 10**6, options.columns, 0.005
    height = 2_000_000 // columns
    blocks = int(3.3 * options.workers * limit / (8 * height * columns)) + 1
    table = simulate(height * blocks, columns, blocks)
    names = [*(f"x{j}" for j in range(columns)), "y"]
    for kind in options.formats:
        with tempfile.TemporaryDirectory() as folder, cluster(options, limit) as client:
            workers = set(client.nthreads())
            if kind == "zarr":
                table.to_zarr(folder, compressors=None, mode="w")
                array = da.from_zarr(folder)
                X, y = array[:, :-1], array[:, -1]
            else:
                dd.from_dask_array(table, names).to_parquet(folder, compression=None)
                frame = dd.read_parquet(folder)
                X, y, array = frame[names[:-1]], frame["y"], frame.to_dask_array()
            size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
            client.replies = []
            model = fp.Lasso(alpha, family="binomial").fit(X, y)
            rounds, w = len(client.replies), model.coef_

            def pull(block: Any, w: Any = w, level: float = model.intercept_) -> Any:
                return ((expit(block[:, :-1] @ w + level) - block[:, -1]) @ block[:, :-1])[None]

            sums = array.map_blocks(pull, chunks=(1, columns), meta=np.empty((0, 0))).compute()
            gradient = sums.sum(axis=0) / table.shape[0]
            errors = np.where(w != 0, abs(gradient + alpha * np.sign(w)), abs(gradient) - alpha)
            print(
                f"{kind}: {size / 1e9:.2f} GB, {size / (options.workers * limit):.1f} times the "
                f"workers' memory; {table.shape[0]} rows, {rounds} rounds; optimality error "
                f"{errors.max() / alpha:.0e} of alpha; "
                f"{len(workers - set(client.nthreads()))} workers restarted"
            )


def main() -> None:
    tasks = {"race": race, "traffic": traffic, "out-of-core": out_of_core}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--blocks", type=int, default=8)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--correlation", type=float, default=0.0, help="between the race's columns")
    parser.add_argument("--patience", type=float, default=30, help="seconds for one dask-glm run")
    parser.add_argument("--memory", type=int, default=600, help="MB for each out-of-core worker")
    parser.add_argument("--formats", nargs="+", default=["zarr", "parquet"])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=DeprecationWarning)
    tasks[options.task](options)


if __name__ == "__main__":
    main()
