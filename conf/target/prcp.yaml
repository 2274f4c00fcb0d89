prcp: true
