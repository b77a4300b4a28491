// What a policy saw in one decision, and how it valued the actions.

function element(tag, text = "", parent = null, className = "") {
  const made = Object.assign(document.createElement(tag), { textContent: text, className });
  parent?.append(made);
  return made;
}

function actionTable(own, row) {
  const table = element("table"), header = element("tr", "", table), values = own.values?.[row];
  for (const title of ["Action", own.value_name]) element("th", title, header);
  const allowed = (values ?? []).filter((_, action) => own.masks[row][action]);
  const [low, high] = [Math.min(0, ...allowed), Math.max(0, ...allowed)];
  own.action_names.forEach((name, action) => {
    const open = own.masks[row][action], taken = action === own.actions[row];
    const line = element("tr", "", table, taken ? "taken" : open ? "" : "masked");
    element("td", name + (taken ? " (taken)" : ""), line);
    element("td", !open ? "not allowed" : values ? values[action].toFixed(3) : "", line);
    if (values && open) element("div", "", element("td", "", line), "bar").style.width = `${1 + 70 * (values[action] - low) / (high - low || 1)}px`;
  });
  return table;
}

// An image has a name for each channel, a table for each column, and a vector for each number.
function featureName(own, channel, k) {
  const names = own.feature_names, columns = own.shape.at(-1);
  if (own.shape.length === 3) return `${names[channel]}, row ${Math.floor(k / columns)}, column ${k % columns}`;
  if (names.length === own.low.length) return names[k];
  return `${names[k % columns]}, row ${Math.floor(k / columns)}`;
}

function observationFigures(own, row) {
  const size = own.low.length, shape = own.shape, channels = shape.length === 3 ? shape[0] : 1, each = size / channels;
  const columns = shape.length > 1 ? shape.at(-1) : Math.min(size, 30), rows = Math.ceil(each / columns);
  const value = (k) => own.low[k] + own.levels[row * size + k] / 255 * (own.high[k] - own.low[k]);
  // A number is as dark as it is near to the largest that it ever was, or to 1.
  const darkness = (k) => Math.abs(value(k)) / Math.max(1, Math.abs(own.low[k]), Math.abs(own.high[k]));
  return Array.from({ length: Math.min(channels, 9) }, (_, channel) => {
    const figure = element("figure"), canvas = Object.assign(element("canvas", "", figure), { width: columns, height: rows });
    const pen = canvas.getContext("2d"), pixels = Math.max(3, Math.min(14, (channels > 1 ? 150 : 420) / columns));
    canvas.style.width = `${pixels * columns}px`;
    for (let k = 0; k < each; k++) {
      const number = value(channel * each + k);
      pen.fillStyle = `rgba(${number < 0 ? "213,94,0" : "0,80,150"},${darkness(channel * each + k)})`;
      pen.fillRect(k % columns, Math.floor(k / columns), 1, 1);
    }
    canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
      const k = Math.floor(offsetY / canvas.clientHeight * rows) * columns + Math.floor(offsetX / canvas.clientWidth * columns);
      canvas.title = k < each ? `${featureName(own, channel, k)}: ${Number(value(channel * each + k).toPrecision(2))}` : "";
    });
    element("figcaption", own.channel_names[channel] ?? `obs=${own.obs}${channels > 1 ? `, channel ${channel + 1}` : ""}`, figure);
    return figure;
  });
}
