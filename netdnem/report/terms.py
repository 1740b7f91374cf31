"""What the studies' columns and criteria are called in words."""

# By column of a comparison: its words, its unit and the decimals shown.
COMPARED = {
    "welfare": ("Welfare", "currency", 2),
    "gain": ("Gain over standing alone", "currency", 2),
    "gain_per_pv_owner": ("Mean gain of a PV owner", "currency", 2),
    "gain_per_other_member": ("Mean gain of another member", "currency", 2),
    "members_worse_off": ("Members worse off", "", 0),
    "payments": ("Members' payments", "currency", 2),
    "meter_bill": ("The meter's bill", "currency", 2),
    "import_kwh": ("Import", "kWh", 1),
    "export_kwh": ("Export", "kWh", 1),
    "peak_import_kw": ("Peak import", "kW", 1),
    "peak_export_kw": ("Peak export", "kW", 1),
    "reverse_flow_hours": ("Reverse flow", "h", 2),
    "curtailed_kwh": ("PV curtailed", "kWh", 1),
    "loss_kwh": ("Losses", "kWh", 1),
    "violation_hours": ("Limits broken in AC", "h", 2),
    "outside_band_pu": ("Farthest outside the band", "pu", 4),
    "vm_min_pu": ("Lowest voltage", "pu", 4),
    "vm_max_pu": ("Highest voltage", "pu", 4),
    "loading_max_percent": ("Highest loading", "%", 1),
    "troubled_hours": ("Status other than ok", "h", 2),
}

# What can stop a hosting study's search: its name, and the words before its bus or branch.
CRITERIA = {
    "v_max": ("upper voltage limit", "at bus"),
    "loading": ("rating", "of branch"),
    "v_min": ("lower voltage limit", "at bus"),
    "rise": ("limit on the rise", "at bus"),
    "v_min_weekly": ("weekly voltage limit", "at bus"),
    "convergence": ("no AC solution", ""),
    "ceiling": ("search's ceiling", ""),
}


def stop_phrase(criterion: str, element: str = "") -> str:
    name, before = CRITERIA.get("loading" if criterion == "rating" else criterion, (criterion, ""))
    return " ".join(filter(None, [name, before, element] if before else [name]))


def kilowatts(kw: float) -> str:
    return f"{kw:z,.{1 if 0 < kw < 100 else 0}f} kW"


def sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."
