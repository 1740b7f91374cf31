"""OpenDSS models: import, time series and the cross-check."""
