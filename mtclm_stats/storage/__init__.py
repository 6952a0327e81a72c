"""The saved-model file: `schema` has its keys, `codec` its JSON, and the `saved_` modules check what it holds."""
