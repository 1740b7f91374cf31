"""What regulates a feeder: tap changers, switched capacitors and inverters, apart from any power flow."""
