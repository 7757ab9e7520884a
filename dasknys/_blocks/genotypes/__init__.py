"""Allele counts, packed sixteen to a word."""
