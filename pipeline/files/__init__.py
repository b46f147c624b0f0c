"""Files as people save them: text, tables and TOML in, and output that appears whole or not
at all."""
