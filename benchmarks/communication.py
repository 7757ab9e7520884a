"""Words against P: python -m benchmarks.communication"""

from unittest import mock

import matplotlib.pyplot as plt

import dasknys as dn
from benchmarks.harness import cluster, save
from benchmarks.speed import kernel
from dasknys._planning import triangle

N, R = 2400, 600
WORKERS = 2, 3, 4, 5, 6, 8, 10, 12, 16


def measure():
    words = {"No-Redist, all of C (the paper's)": [], "No-Redist, one triangle": [], "Redist": []}
    with cluster(2) as client:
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
    return words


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


def main():
    plot(measure())


if __name__ == "__main__":
    main()
