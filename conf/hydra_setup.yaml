# tpdl writes the run's folder itself, so Hydra keeps only a sweep's multirun.yaml.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    subdir: .
  help:
    template: |
      ${hydra.help.header}
      Groups, chosen as group=option:

      $APP_CONFIG_GROUPS
      Settings, changed as key=value:

      $CONFIG
      --cfg job prints the settings, --multirun sweeps them, and --hydra-help lists other flags.
