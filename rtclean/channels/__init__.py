"""Each column's name, role, unit and place on the head."""
