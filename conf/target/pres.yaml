pres: true
