"""A result for people to read: a terminal table, spreadsheets and an HTML report."""
