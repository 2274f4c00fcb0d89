step: month
predictors:
  rain:
    path: rain.nc
    var: rain
    quantity: prcp
  air:
    path: air.nc
    var: air
    quantity: temp
  u850:
    path: u850.nc
    var: u850
