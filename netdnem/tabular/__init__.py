"""Files to frames: the one reader of tables and time series. It knows no scenario."""
