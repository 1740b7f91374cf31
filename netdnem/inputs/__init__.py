"""Files in, a scenario out: the scenario file and the one reader of tables and time series."""
