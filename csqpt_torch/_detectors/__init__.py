"""Detectors: what each records, and how it maps output states to outcome probabilities."""

# Those that an experiment file can name, as "module:class". The list loads nothing, so that `csqpt --help` can show it.
KINDS = {
    "homodyne": "quadratures.homodyne:Homodyne",
    "heterodyne": "quadratures.heterodyne:Heterodyne",
    "parity": "photons.displaced:Parity",
    "counting": "photons.displaced:Counting",
    "yes-no": "photons.yes_no:YesNo",
    "wigner": "grids.wigner:Wigner",
    "characteristic": "characteristic.detector:Characteristic",
}
