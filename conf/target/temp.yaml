temp: true
