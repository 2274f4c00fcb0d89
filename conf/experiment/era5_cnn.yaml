# @package _global_
# ERA5_CNN, after Jiang et al.: daily ERA5 precipitation to a high-resolution run. That run is about
# two years long, too short for folds of years.
defaults:
  - override /data: era5_cnn
  - override /target: prcp
  - override /model: cnn
  - override /split: blocks
