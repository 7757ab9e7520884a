"""What each of the command line's commands does."""

import contextlib
import json
import logging
import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import dask.array as da
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

import dasknys as dn
from dasknys._blocks import arrays
from dasknys._display.views import as_text
from dasknys._extras import require
from dasknys._planning.planner import positive
from dasknys._results import store
from dasknys._results.sketch import description_of

_READING = (
    "format",
    "key",
    "shape",
    "delimiter",
    "decimal",
    "header",
    "index",
    "skip_rows",
    "encoding",
)


def nystrom(options: Namespace) -> None:
    if options.r is None and options.tol is None:
        raise ValueError("Pass -r, the size of the sketch, or --tol, the error to reach.")

    def compute(A: da.Array, **common: Any) -> Any:
        approx = dn.nystrom(
            A, tol=options.tol, columns=options.columns, algorithm=options.algorithm, **common
        )
        with contextlib.suppress(MemoryError):  # B and C are worth saving even so
            _ = approx.error
        return approx

    _run(options, compute)


def sketch(options: Namespace) -> None:
    _run(options, lambda A, **common: dn.sketch(A, side=options.side, **common))


def plan(options: Namespace) -> None:
    if options.sketch:
        chosen = dn.plan_sketch((options.n, options.n), options.r, options.workers)
    else:
        chosen = dn.plan_nystrom(options.n, options.r, options.workers, algorithm=options.algorithm)
    print(json.dumps(asdict(chosen)) if options.json else chosen)


def info(options: Namespace) -> None:
    path, description = store.read_description(options.store)
    if description["kind"] == "nystrom" and description["error"] is None:
        approx = dn.load(path)
        assert isinstance(approx, dn.NystromApproximation)
        _ = approx.error
        description |= description_of(approx)
    _print(description, options.json, format_version=description["format_version"])


def cluster(options: Namespace) -> None:
    path = Path(options.scheduler_file)
    with _mpi(options) as client:
        partial = path.with_name(f".{path.name}.partial")
        # Whoever can read the address can run code on the cluster.
        partial.touch(0o600)
        client.write_scheduler_file(str(partial))
        partial.replace(path)
        # A user's client.shutdown() is the normal end, not a lost connection to complain of.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        print(f"Ready: Client(scheduler_file={str(path.absolute())!r})", flush=True)
        try:
            while client.status == "running":
                time.sleep(0.5)
        finally:
            path.unlink(missing_ok=True)


def _run(options: Namespace, compute: Callable[..., Any]) -> None:
    if options.sigma is not None and not options.kernel:
        raise ValueError("--sigma is a kernel's width. Add --kernel rbf, or leave it out.")
    if (options.interface or options.protocol) and not options.mpi:
        raise ValueError("--interface and --protocol are for --mpi. Add it, or leave them out.")
    if options.delimiter == r"\t":
        options.delimiter = "\t"
    with contextlib.ExitStack() as stack:
        # Under MPI only one rank gets past this line. Otherwise mistakes come before any cluster.
        client = stack.enter_context(_mpi(options)) if options.mpi else None
        if options.output:
            store.check_destination(options.output, options.overwrite)
        A = dn.read_matrix(options.file, **{name: getattr(options, name) for name in _READING})
        client = client or stack.enter_context(_connect(options))
        if options.gpu:
            cupy = require("cupy", "cuda12", "--gpu")
            A = A.map_blocks(_to_gpu, meta=cupy.empty((0, 0), A.dtype))
        if options.kernel:
            A = dn.kernel_matrix(A, options.kernel, sigma=options.sigma)
        result = compute(
            A, r=options.r, seed=options.seed, distribution=options.distribution, client=client
        )
        if options.output:
            result.save(options.output, overwrite=options.overwrite)
        _print(description_of(result), options.json, output=options.output)


def _to_gpu(block: Any) -> Any:
    return require("cupy", "cuda12", "--gpu").asarray(arrays.dense(block))


def _mpi(options: Namespace) -> contextlib.AbstractContextManager[Client]:
    return dn.mpi_client(interface=options.interface, protocol=options.protocol, gpu=options.gpu)


@contextlib.contextmanager
def _connect(options: Namespace) -> Iterator[Client | None]:
    if options.workers is None and options.scheduler is None:
        yield None
        return
    # A failed task is reported here, in one line; the workers need not print its traceback.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if options.scheduler:
        with _existing(options.scheduler) as client:
            yield client
        return
    workers = positive("--workers", options.workers)
    kind = require("dask_cuda", "cuda12", "--gpu").LocalCUDACluster if options.gpu else LocalCluster
    local = kind(
        n_workers=workers,
        threads_per_worker=1 if options.gpu else max(1, CPU_COUNT // workers),
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.CRITICAL,
        # A terminal sends Ctrl-C to the workers too. This process closes them, without tracebacks.
        preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
    )
    with local, Client(local) as client:
        yield client


def _existing(scheduler: str) -> Client:
    is_file = os.path.isfile(scheduler)
    if not is_file and ":" not in scheduler:
        raise FileNotFoundError(
            f"{scheduler} is neither a scheduler file nor an address with a port."
        )
    try:
        address = json.loads(Path(scheduler).read_text())["address"] if is_file else scheduler
        return Client(address, timeout=10)
    except (OSError, ValueError, KeyError) as error:
        raise dn.ClusterError(
            f"Cannot reach the scheduler at {scheduler} ({error}). Check that it is running."
        ) from None


def _print(description: Mapping[str, Any], as_json: bool, **more: Any) -> None:
    report = description["report"]
    ran = report["plan"]
    names = (
        "kind",
        "shape",
        "r",
        "dtype",
        "seed",
        "distribution",
        "side",
        "rank",
        "indefinite",
        "error",
    )
    facts = {name: description[name] for name in names if name in description} | {
        "algorithm": ran["algorithm"],
        "workers": ran["workers"],
        "seconds": report["seconds"]["total"],
        "words": max(report["received"]),
        "planned_words": ran["words"],
        "lower_bound": ran["lower_bound"],
        **more,
    }
    if as_json:
        print(json.dumps(facts))
        return
    rows = {"shape": "{:,} x {:,}, {dtype}".format(*facts["shape"], **facts)}
    rows["sketch"] = "r = {r:,}, {distribution}, seed {seed}".format(**facts)
    if facts.get("error") is not None:
        rows["rank"] = f"{facts['rank']:,}" + ", indefinite" * facts["indefinite"]
        rows["error"] = "{error:.2e} (estimated, relative)".format(**facts)
    rows["time"] = "{seconds:.3g} s, {algorithm} on {workers} worker(s)".format(**facts)
    rows["words"] = (
        "{words:,} per worker; planned {planned_words:,}; lower bound {lower_bound:,.0f}"
    ).format(**facts)
    rows["saved"] = facts.get("output") or ""
    print(as_text("Nyström approximation" if facts["kind"] == "nystrom" else "Sketch", rows))
