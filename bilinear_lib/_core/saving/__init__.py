"""Results as versioned JSON files. ``chapters/saving.md`` specifies the format."""
