from distributed.system import MEMORY_LIMIT

from dasknys._running.mpi import Place, share_of_node


def test_a_rank_bound_to_a_numa_domain_uses_that_domain():
    domains = [frozenset(range(16 * k, 16 * k + 16)) for k in range(4)]
    # The scheduler and the client share the first node's first two domains.
    places = [Place("a", domains[k % 4]) for k in range(6)] + [Place("b", cpus) for cpus in domains]
    shares = [share_of_node(places, rank) for rank in range(2, 10)]
    assert shares == [(16, MEMORY_LIMIT // 4, k % 4) for k in range(8)]


def test_unbound_ranks_divide_their_node():
    places = [Place("a", frozenset(range(64)))] * 5
    assert share_of_node(places, 4)[0] == 21
