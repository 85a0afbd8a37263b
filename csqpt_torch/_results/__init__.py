"""What a fit returns: its values, its files, and its verdict in words."""
