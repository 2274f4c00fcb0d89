defaults:
  - /network@_here_
  - _self_

name: vit
depth: 2
heads: 2
