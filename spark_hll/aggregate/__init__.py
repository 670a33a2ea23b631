"""`sketch`, `merge` and `count_distinct`: the choice of route, and a function for each route."""
