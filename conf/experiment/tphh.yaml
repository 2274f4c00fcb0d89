# @package _global_
# TPHH: ten monthly CRU variables to temperature, humidity and pressure, in nine folds of years.
defaults:
  - override /data: tphh
  - override /target: tphh
  - override /model: afno
  - override /split: years
