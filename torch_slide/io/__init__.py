"""Files of each kind as rows."""
