"""How rare a fitted event is, and whether it has been reported before."""
