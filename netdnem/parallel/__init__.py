"""Independent tasks on local cores or a Dask cluster, and the journal of those that are done."""
