"""Raw traces of a homodyne detector, and the temporal mode that makes one quadrature of each."""
