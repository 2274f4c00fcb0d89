# MFGP: gauges and monthly ERA5 over the upper Beas and Sutlej, on the grid of GMTED2010.
# The folders under data.root are listed in docs/data-file.md.
defaults:
  - file
  - _self_

preset:
  step: month
  region: [75.5, 30, 83, 33.5]
  predictors:
    era5: {path: era5_monthly/*, var: tp, quantity: prcp}
    era5_elevation: {path: era5_monthly/*, var: z}
  dem: {path: gmted/GMTED2010*.nc}
  gauges:
    prcp: {path: gauges}
