name: tree
depth: 2
prediction: 20
scaled: true
meetings: false
