"""Reading data: any container as a pandas frame, the types of its columns, labels and invalid values."""
