"""From the slot store, through `recovery`, to estimates."""
