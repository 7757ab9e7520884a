"""Seeded stand-ins for the matrices that people bring to PCA."""

import numpy as np
import scipy.sparse


def _random():
    return np.random.default_rng(2026)


def _with_values(values, rows):
    """Rows whose principal axes are random, and have these standard deviations."""
    rng, n = _random(), len(values)
    axes, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return rng.standard_normal((rows, n), np.float32) @ (values[:, None] * axes).astype(np.float32)


def table(rows=500_000):
    """300 correlated measurements, far from zero."""
    return _with_values(np.arange(1, 301) ** -0.5, rows).astype(float) + 3


def field(points=200_000):
    """700 months of temperatures in kelvin, one map in each row."""
    return np.ascontiguousarray(_with_values(30 / np.arange(1, 701), points).T) + np.float32(285)


def counts(cells, genes, reads):
    """Logarithms of counts, for 30 types of cell, from very distinct to barely so."""
    rng = _random()
    baseline, spreads = rng.normal(size=genes), np.linspace(1, 0.2, 30)
    types = []
    for spread in spreads:
        rates = np.exp(baseline + spread * rng.normal(size=genes))
        totals = rng.poisson(reads, cells // 30)
        seen = rng.choice(genes, totals.sum(), p=rates / rates.sum()).astype(np.int32)
        starts = np.r_[0, np.cumsum(totals)].astype(np.int32)
        block = scipy.sparse.csr_array(
            (np.ones(len(seen), np.float32), seen, starts), (len(totals), genes)
        )
        block.sum_duplicates()
        types.append(block.log1p())
    return scipy.sparse.vstack(types, "csr")


def genotypes(people=2_496, sites=100_000):
    """Allele counts as bytes, for 12 populations that have drifted apart."""
    rng = _random()
    ancestral = rng.uniform(0.1, 0.9, sites)
    groups = []
    for drift in np.linspace(0.08, 0.02, 12):
        frequency = rng.normal(ancestral, drift).clip(0.01, 0.99).astype(np.float32)
        alleles = rng.random((2, people // 12, sites), np.float32) < frequency
        groups.append(alleles.sum(axis=0, dtype=np.int8))
    return np.vstack(groups)


def graph(nodes=100_000, communities=20):
    """A normalised adjacency matrix. Of a node's 16 edges, 85% stay in its community."""
    rng = _random()
    starts, ends = np.arange(nodes).repeat(8), rng.integers(nodes, size=8 * nodes)
    ends += (rng.random(len(ends)) < 0.85) * (starts % communities - ends % communities)
    edges = scipy.sparse.csr_array((np.ones(len(ends)), (starts, ends)), (nodes, nodes))
    edges += edges.T
    weights = scipy.sparse.diags_array(edges.sum(axis=0) ** -0.5)
    return (weights @ edges @ weights).tocsr()


def abundances(samples, taxa, density):
    """Counts of taxa in samples from 8 habitats. `density` is about the share that is not zero."""
    rng = _random()
    baseline, habitats = rng.normal(size=taxa), []
    for _ in range(8):
        rates = np.exp(baseline + rng.normal(size=taxa))
        is_present = rng.random((samples // 8, taxa), np.float32) < density * rates / rates.mean()
        habitat = scipy.sparse.csr_array(is_present, dtype=float)
        habitat.data[:] = rng.geometric(0.05, habitat.nnz)
        habitats.append(habitat)
    return scipy.sparse.vstack(habitats, "csr")
