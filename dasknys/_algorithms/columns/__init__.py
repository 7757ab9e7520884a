"""A Nyström approximation from chosen columns, pivoted or given."""
