shum: true
