"""The characteristic function χ(β) = Tr[ρD(β)], as a qubit measures it after a conditional displacement."""
