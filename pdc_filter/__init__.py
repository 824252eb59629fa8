"""An inline IEEE C37.118.2 filter that rebuilds lost and flagged synchrophasor data."""
