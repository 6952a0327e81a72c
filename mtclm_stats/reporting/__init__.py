"""The content of summaries, and their rendering as text, HTML, LaTeX and CSV."""
