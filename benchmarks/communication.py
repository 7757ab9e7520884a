"""Words against P, and a projection to the paper's sizes: python -m benchmarks.communication"""

import time
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np

import dasknys as dn
from benchmarks.harness import cluster, publish, save, table
from benchmarks.speed import kernel
from dasknys._planning import triangle

N, R = 2400, 600
WORKERS = 2, 3, 4, 5, 6, 8, 10, 12, 16


def measure():
    """The words, the scheduler's seconds for each task, and one core's multiplies a second."""
    words = {"No-Redist, all of C (the paper's)": [], "No-Redist, one triangle": [], "Redist": []}
    with cluster(2) as client:
        large = dn.distribute(kernel(), client=client)
        reports = [dn.nystrom(large, 1200, client=client).report for _ in range(4)]
        rate = (
            large.size * 1200 / 2 / np.median([each.seconds["first product"] for each in reports])
        )
        del large
        for P in WORKERS:
            client.cluster.scale(P)
            client.wait_for_workers(P)
            A = dn.distribute(kernel(N), client=client)
            # A strip as wide as C is all of C.
            variants = [(R, "no-redist"), (triangle.STRIP, "no-redist"), (triangle.STRIP, "redist")]
            for found, (strip, algorithm) in zip(words.values(), variants, strict=True):
                with mock.patch.object(triangle, "STRIP", strip):
                    report = dn.nystrom(A, R, algorithm=algorithm, client=client).report
                assert report.words == report.plan.words
                found.append(report.words)
        started = client.run_on_scheduler(time.thread_time)
        tasks = sum(
            dn.nystrom(A, 32, algorithm="redist", client=client).report.plan.tasks for _ in range(5)
        )
        return words, (client.run_on_scheduler(time.thread_time) - started) / tasks, rate


def plot(words):
    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for name, counts in words.items():
        ax.plot(WORKERS, counts, "o-", label=name)
    ax.plot(
        WORKERS, [dn.plan_nystrom(N, R, P).lower_bound for P in WORKERS], "k--", label="lower bound"
    )
    for P, label in [(N / R, "n/r"), (2 * N / R, "2n/r")]:
        ax.axvline(P, color="grey", linewidth=0.7)
        ax.annotate(f" P = {label}", (P, 2e4))
    title = f"Measured on real workers, n = {N:,}, r = {R}"
    ax.set(xlabel="workers P", ylabel="most words that a worker received", title=title)
    ax.legend(loc="center right", bbox_to_anchor=(1, 0.67), fontsize=9)
    save(figure, "words")


def project(per_task, rate):
    """For workers of 16 such cores, as the paper's NUMA domains have."""

    def seconds(n, r, P, algorithm):
        plan = dn.plan_nystrom(n, r, P, algorithm=algorithm)
        return n * r * (n + r) / P / (16 * rate), 8e-9 * plan.words, plan.tasks * per_task

    rows = []
    for n, r, most in [(50_000, 500, 128), (50_000, 5000, 128), (10**6, 1000, 1024)]:
        for algorithm in ("no-redist", "redist"):
            limit = next(
                P for P in range(2, 4096) for s in [seconds(n, r, P, algorithm)] if s[2] > s[0]
            )
            cells = [
                " / ".join(f"{s:.2f}" for s in seconds(n, r, P, algorithm))
                for P in (most // 4, most)
            ]
            rows.append(
                [
                    f"n = {n:,}, r = {r:,}, {algorithm}",
                    f"{most // 4}: {cells[0]}",
                    f"{most:,}: {cells[1]}",
                    limit,
                ]
            )
    header = ["Job", *["P: products / transfers / scheduler, s"] * 2, "Scheduler limits from P"]
    inputs = (
        f"Measured inputs: {1e3 * per_task:.1f} ms a task, and {rate / 1e9:.0f} billion "
        "multiplies a second on a core."
    )
    publish("projection", f"{inputs}\n\n{table(header, *rows)}")


def main():
    words, per_task, rate = measure()
    plot(words)
    project(per_task, rate)


if __name__ == "__main__":
    main()
