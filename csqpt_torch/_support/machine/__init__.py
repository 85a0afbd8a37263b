"""The computer's memory and threads, and the limits on size that follow from them."""
