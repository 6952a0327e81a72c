"""The saved-model file. docs/file-format.md describes it."""
