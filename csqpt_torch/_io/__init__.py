"""Lab files in; other tools' formats out."""
