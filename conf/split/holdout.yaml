name: holdout
test: null  # [FIRST,LAST], both included
fold: null
