defaults:
  - /network@_here_
  - _self_

name: afno
depth: 2
groups: 4
modes: 1.0
sparsity: 0.01
