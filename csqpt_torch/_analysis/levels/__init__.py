"""How many photon numbers the probes and the data need."""
