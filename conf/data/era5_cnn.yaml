# ERA5_CNN: ERA5 precipitation, and a high-resolution WRF run to learn from.
# The folders under data.root are listed in docs/data-file.md.
defaults:
  - file
  - _self_

preset:
  step: day
  predictors:
    era5: {path: era5/*, var: tp, quantity: prcp}
  reference:
    prcp: {path: wrf/wrfout_*, var: prcp}
  dem: {path: wrf/wrfout_*, var: HGT}
