"""Reading data: files, folders and objects in memory, as rows of cells or of numbers.

`sources` is the entry point, `options` says how to read, and `rows` holds the result.
"""
