"""Members, assets, the tariff and the market, checked against each other as a `Scenario`."""
