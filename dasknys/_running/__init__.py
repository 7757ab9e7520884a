"""Submit a graph, pin it, watch it, recover and measure. Knows nothing of the mathematics."""
