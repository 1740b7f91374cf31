"""One scenario under several mechanisms."""
