"""Bytes to a table: columns of numbers, with whatever the file says about them."""
