"""What `inspect` finds in a recording or a live stream."""
