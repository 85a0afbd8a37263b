"""The interior-point step that the solver `newton`, the end of `auto` and the intervals share."""
