name: contests
forecast: 1800
