"""Households' devices scheduled a day ahead, under uncertainty (Gržanić et al., IEEE Access 9, 2021)."""
