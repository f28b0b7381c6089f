// The audiogram with its 95% band, as a chart and as a table.

const BOX = { left: 46, right: 392, top: 10, bottom: 266 };
const [SOFTEST, LOUDEST] = [-20, 110];
const Z_95 = 1.96;
const MARKS = { right: "m-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0", left: "m-4-4l8 8m0-8l-8 8" };

const x = (hz) => BOX.left + ((Math.log2(hz / 250) + 0.25) / 5.5) * (BOX.right - BOX.left);
const y = (level) => {
  const share = (level - SOFTEST) / (LOUDEST - SOFTEST);
  return BOX.top + Math.min(Math.max(share, 0), 1) * (BOX.bottom - BOX.top);
};
const whole = (number) => String(Math.round(number) || 0).replace("-", "−");

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

function axes(frequencies, unit) {
  const parts = [];
  for (let level = 0; level < LOUDEST; level += 20) {
    parts.push(
      shape("path", { class: "grid", d: `M${BOX.left} ${y(level)}H${BOX.right}` }),
      shape("text", { class: "last", x: BOX.left - 6, y: y(level) + 4 }, level),
    );
  }
  for (const hz of frequencies) {
    parts.push(
      shape("path", { class: "grid", d: `M${x(hz)} ${BOX.top}V${BOX.bottom}` }),
      shape("text", { x: x(hz), y: BOX.bottom + 17 }, hz < 1000 ? hz : `${hz / 1000}k`),
    );
  }
  const turned = `translate(11 ${(BOX.top + BOX.bottom) / 2}) rotate(-90)`;
  return [
    ...parts,
    shape("text", { class: "first", x: BOX.left, y: BOX.bottom + 38 }, "← Low pitch"),
    shape("text", { x: (BOX.left + BOX.right) / 2, y: BOX.bottom + 38 }, "Frequency (Hz)"),
    shape("text", { class: "last", x: BOX.right, y: BOX.bottom + 38 }, "High pitch →"),
    shape("text", { transform: turned }, `Hearing level (${unit})`),
  ];
}

function curve(side, ear, frequencies) {
  const points = (z) => frequencies.map((hz, i) => `${x(hz)} ${y(ear.levels[i] + z * ear.sd[i])}`);
  const outline = [...points(-Z_95), ...points(Z_95).reverse()];
  const group = shape("g", { class: side });
  group.append(shape("path", { class: "band", d: `M${outline.join("L")}Z` }));
  if (ear.answers) {
    group.append(
      shape("path", { class: "line", d: `M${points(0).join("L")}` }),
      shape("path", { class: "marks", d: points(0).map((at) => `M${at}${MARKS[side]}`).join("") }),
    );
  }
  return group;
}

function pastTheCeiling({ frequencies, loudest }) {
  const edge = frequencies.map((hz, i) => `L${x(hz)} ${y(loudest[i])}`).join("");
  const d = `M${BOX.left} ${BOX.bottom}V${y(loudest[0])}${edge}H${BOX.right}V${BOX.bottom}Z`;
  return shape("path", { class: "untestable", d });
}

function typicalRange({ typical }) {
  return shape("path", { class: "typical", d: `M${BOX.left} ${BOX.top}H${BOX.right}V${y(typical)}H${BOX.left}Z` });
}

function fillTable(table, { frequencies, ears }, unit) {
  const addRow = (cells, isHeader) => {
    const row = table.insertRow();
    cells.forEach((text, column) => {
      const cell = document.createElement(isHeader || !column ? "th" : "td");
      if (isHeader || !column) cell.scope = isHeader ? "col" : "row";
      cell.textContent = text;
      row.append(cell);
    });
  };
  const threshold = (ear, i) => {
    if (ear.heard_nothing) return "nothing heard";
    return ear.answers ? `${whole(ear.levels[i])} ± ${whole(Z_95 * ear.sd[i])}` : "not tested";
  };
  table.replaceChildren();
  table.createCaption().textContent = `Hearing level (${unit}), with its 95% range`;
  addRow(["Hz", "Right", "Left"], true);
  frequencies.forEach((hz, i) => addRow([hz, threshold(ears.right, i), threshold(ears.left, i)]));
}

/** Draw each ear that heard something, and the one that is being tested. */
export function drawAudiogram(svg, table, state) {
  const unit = state.calibration === null ? "relative dB" : "dB HL";
  const isShown = ([side, ear]) => (ear.answers && !ear.heard_nothing) || (side === state.step && state.question);
  const shown = Object.entries(state.ears).filter(isShown);
  svg.replaceChildren(
    typicalRange(state),
    pastTheCeiling(state),
    ...axes(state.frequencies, unit),
    ...shown.map(([side, ear]) => curve(side, ear, state.frequencies)),
  );
  fillTable(table, state, unit);
}
