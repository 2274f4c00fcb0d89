# Your own data: data.file=path/to/data.yaml. See docs/data-file.md.
file: null
# The folder of a preset's products.
root: null
# Where set, these replace the data file's or the preset's.
step: null
period: null
region: null
grid: null
