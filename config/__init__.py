"""What users write: the site file's schema, scenarios, point maps and the bundled cases."""
