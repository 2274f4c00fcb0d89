temp: true
shum: true
pres: true
