defaults:
  - hydra_setup
  - _self_
  - data: file
  - target: prcp
  - model: afno
  - split: years
  - trainer: default
  - logger: csv
  - experiment: null
  - override hydra/job_logging: none

out: runs/${now:%Y%m%d-%H%M%S}
seed: 0
final: ensemble  # of the folds' networks; or best

hydra:
  help:
    header: "tpdl train: cross-validate a model, score it and save it.\n"
