name: years
k: 9
fold: null  # one fold, from 0; default: all
