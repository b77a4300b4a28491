// Trains, goals and arrows, as painter.py paints them.

function polygon(pen, corners, fillColour, outline, width) {
  pen.beginPath();
  for (const [x, y] of corners) pen.lineTo(x, y);
  pen.closePath();
  Object.assign(pen, { fillStyle: fillColour, strokeStyle: outline, lineWidth: width, lineJoin: "round" });
  pen.fill();
  pen.stroke();
}

function write(pen, text, x, y, colour, size, align = "center", weight = "bold") {
  Object.assign(pen, { font: `${weight} ${size}px system-ui, sans-serif`, fillStyle: colour, textAlign: align, textBaseline: "middle" });
  pen.fillText(text, x, y);
}

function paintTrain(pen, [x, y], angle, number, colour, state, length) {
  const look = style.TRAIN_STYLES[state], backwards = Math.cos(angle) < -1e-6 || Math.sin(angle) < -0.999;
  const [body, outline] = [look.fill, look.outline].map((each) => (each === style.OWN ? colour : each));
  const stretch = Math.max(1, number.length * 0.29 / 0.8) * (backwards ? -1 : 1);
  pen.save();
  pen.translate(x, y);
  pen.rotate(angle + Math.PI * backwards);
  const corners = style.BODY.map(([along, across]) => [length * stretch * along, length * across]);
  polygon(pen, corners, body, outline, length * (outline === style.INK ? 0.04 : 0.1));
  write(pen, number, -0.07 * length * stretch, 0.02 * length, episode.inks[body], 0.42 * length);
  pen.restore();
  if (!look.badge) return;
  const count = look.badge_corners, radius = length * (count === 3 ? 0.33 : 0.24), [atX, atY] = [x - 0.32 * length, y - 0.45 * length];
  const turns = Array.from({ length: count }, (_, k) => 2 * Math.PI * (k + 0.5) / count);
  polygon(pen, turns.map((turn) => [atX + radius * Math.sin(turn), atY + radius * Math.cos(turn)]), look.badge_fill, style.INK, 0.7);
  write(pen, look.badge, atX, atY, episode.inks[look.badge_fill], 0.34 * length);
}

// A ring marks a train's next stop, and a thin line leads to it.
function paintStop(pen, train, [x, y], colour, length) {
  Object.assign(pen, { strokeStyle: colour, fillStyle: style.PAPER, lineWidth: 1 });
  pen.beginPath();
  pen.moveTo(...train);
  pen.lineTo(x, y);
  pen.stroke();
  pen.beginPath();
  pen.arc(x, y, style.STOP_RADIUS * length, 0, 2 * Math.PI);
  pen.fill();
  pen.lineWidth = 2;
  pen.stroke();
}

// A ring marks a resource, with its name above it.
function paintMark(pen, [x, y], name, length) {
  const radius = Math.max(10, 0.75 * length);
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  for (const [strokeStyle, lineWidth] of [[style.INK, 4.5], [style.WARNING, 3]]) Object.assign(pen, { strokeStyle, lineWidth }).stroke();
  Object.assign(pen, { font: "bold 13px system-ui, sans-serif", textAlign: "center", textBaseline: "middle", strokeStyle: style.PAPER, lineWidth: 5 });
  pen.strokeText(name, x, y - radius - 12);
  write(pen, name, x, y - radius - 12, style.INK, 13);
}

function paintGoal(pen, [x, y], colour, length) {
  polygon(pen, style.GOAL.map(([across, down]) => [x + length * across, y + length * down]), colour, style.INK, 1);
  pen.beginPath();
  pen.arc(x, y, 0.1 * length, 0, 2 * Math.PI);
  pen.fillStyle = "#ffffff";
  pen.fill();
}

function paintArrow(pen, [x, y], [toX, toY], length) {
  const far = Math.hypot(toX - x, toY - y) || 1, [leftX, leftY] = [(toY - y) / far * length, (x - toX) / far * length];
  const bow = Array.from({ length: 9 }, (_, k) => 0.1 + 0.1 * k).map((share) => {
    const aside = 0.15 + 2.2 * share * (1 - share);
    return [x + share * (toX - x) + aside * leftX, y + share * (toY - y) + aside * leftY];
  });
  pen.beginPath();
  for (const spot of bow) pen.lineTo(...spot);
  Object.assign(pen, { strokeStyle: style.ALARM, lineWidth: Math.max(1.2, length / 16) });
  pen.stroke();
  const [tipX, tipY] = bow[8], angle = Math.atan2(tipY - bow[7][1], tipX - bow[7][0]);
  const head = [[0, 0.12], [2.5, 0.26], [-2.5, 0.26]].map(([turn, reach]) => [tipX + reach * length * Math.cos(angle + turn), tipY + reach * length * Math.sin(angle + turn)]);
  polygon(pen, head, style.ALARM, style.ALARM, 0.5);
}
