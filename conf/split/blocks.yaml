name: blocks
k: 5
length: 7  # steps in a block
fold: null  # one fold, from 0; default: all
