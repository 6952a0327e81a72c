"""The formula language: parsing, evaluating factors, and coding terms as columns."""
