"""The leading singular triplets and eigenpairs, for `svd`, `eigh` and `pcoa`."""
