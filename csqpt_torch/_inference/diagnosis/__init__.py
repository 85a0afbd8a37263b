"""Why a model does not fit: the usual causes are tried on the data, and ranked by the likelihood that they gain."""
