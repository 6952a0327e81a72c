"""From results to the tables that the plots draw. matplotlib is imported on first use."""
