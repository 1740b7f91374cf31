"""Importers. Each turns one format into a `feeders.formats.network.Network`, whose trees become feeders."""
