"""Principal components: the statistics of the columns, and then one of the decompositions."""
