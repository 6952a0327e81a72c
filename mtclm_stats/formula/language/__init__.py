"""The Python inside a formula's terms, and its interpreter.

The interpreter knows a list of operations (`vocabulary`). Each of them works row by row and in bounded memory, and
says what becomes of a missing value. Anything else runs as plain Python, is tested for depending on other rows, and
cannot come from a saved file.
"""
