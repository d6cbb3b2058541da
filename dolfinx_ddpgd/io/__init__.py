"""Private. Files, tables, pictures and summaries."""
