"""Drawing. These modules take tables, and know nothing of models."""
