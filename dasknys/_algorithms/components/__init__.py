"""Principal components: a survey of the columns, and then one of the decompositions."""
