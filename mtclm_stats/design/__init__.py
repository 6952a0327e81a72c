"""From a model's options and data to its training arrays, and the design that rebuilds the columns for new rows."""
