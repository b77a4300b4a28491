about: On Flatland levels, for algo=gate. It learns under the safety mask.

auto:
  algo: gate

settings:
  obs: gate
  safety: true
  in_turn: true
