# Bias correction: gauges and APHRODITE over the Yarlung Tsangpo-Brahmaputra basin.
# The folders under data.root are listed in docs/data-file.md.
defaults:
  - file
  - _self_

preset:
  step: day
  region: [82, 23, 98, 32]
  grid: 0.25
  predictors:
    aphrodite: {path: aphrodite/**/APHRO_MA_025deg_V1101*.nc*, var: precip}
  dem: {path: srtm/*}
  gauges:
    prcp: {path: gauges}
