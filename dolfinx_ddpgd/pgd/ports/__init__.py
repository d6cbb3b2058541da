"""Private. Substructuring with reduced ports: modes of a whole problem, by region and by port."""
