"""Solutions and designs to results: prediction, summaries, inference, diagnostics, plots and storage."""
