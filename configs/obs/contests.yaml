name: contests
