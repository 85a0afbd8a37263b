"""From a table to the planes of a grid, whichever function on phase space it holds."""
