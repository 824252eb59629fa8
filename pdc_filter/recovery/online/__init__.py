"""The parts of the default streaming method. `recovery.model.Model` is the way in."""
