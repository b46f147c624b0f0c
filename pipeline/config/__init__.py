"""The configuration of one antenna: its tables, the rules between their keys, and its file."""
