"""What summaries say, and how tables are rendered."""
