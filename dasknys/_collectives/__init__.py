"""The paper's collectives, which know only `Peers`. Every member of a gang calls them, in the same
order, as in MPI.
"""
