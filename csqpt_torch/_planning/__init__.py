"""Which probes to send, before anything is measured."""
