"""Short scripts to run and copy."""
