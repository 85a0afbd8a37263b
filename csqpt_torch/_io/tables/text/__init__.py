"""Delimited text, and what is read through it: workbooks and Mathematica lists."""
