"""An experiment in words, for checking that its files were understood."""
