"""From raw records to samples with phases: sweeps with no recorded phase, and the traces of a detector."""
