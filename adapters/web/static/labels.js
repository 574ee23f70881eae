"use strict";
/* Puts labels on the diagram in order of importance, each only where it covers nothing else. */

const SVG = "http://www.w3.org/2000/svg";
const MOST_LABELS = 160;
const BESIDE = [0, 20, 30].flatMap((far) =>
  [[1, 0], [-1, 0], [0, -1], [0, 1], [1, 1], [-1, -1], [1, -1], [-1, 1]].map(([x, y]) => [x * far, y * far]));

function svgElement(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

/* Gives a function that says how much of a box, in pixels, the lines cover. */
function inkOf(lines, frame, pixel) {
  const COARSE = 3, width = Math.ceil(frame.width / COARSE) + 1, height = Math.ceil(frame.height / COARSE) + 1;
  const pen = Object.assign(document.createElement("canvas"), { width, height }).getContext("2d", { willReadFrequently: true });
  pen.setTransform(1 / pixel / COARSE, 0, 0, 1 / pixel / COARSE, -frame.x / COARSE, -frame.y / COARSE);
  pen.lineWidth = pixel * COARSE;
  pen.stroke(lines);
  const { data } = pen.getImageData(0, 0, width, height);
  return (box) => {
    const left = Math.round((box.x - frame.x) / COARSE), top = Math.round((box.y - frame.y) / COARSE);
    let ink = 0;
    for (let y = top; y < top + box.height / COARSE; y++) {
      for (let x = left; x < left + box.width / COARSE; x++) ink += data[4 * (y * width + x) + 3] > 90;
    }
    return ink;
  };
}

/* A mark is {x, y} in the drawing's units, an offset {dx, dy} and a radius in pixels, and a text, a letter or a number.
   `pixel` is the size of a pixel in the drawing's units, and `view` the part of the drawing that is in sight. */
function drawLabels(layer, marks, lines, pixel, view) {
  const frame = { x: view.x / pixel, y: view.y / pixel, width: view.width / pixel, height: view.height / pixel };
  const inside = (box) => box.x >= frame.x && box.y >= frame.y &&
    box.x + box.width <= frame.x + frame.width && box.y + box.height <= frame.y + frame.height;
  const meet = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
  const boxAt = (mark, dx, dy, width, height) =>
    ({ x: mark.x / pixel + (mark.dx ?? 0) + dx, y: mark.y / pixel + (mark.dy ?? 0) + dy, width, height });
  const symbolBox = (mark) => boxAt(mark, -mark.radius, -mark.radius, 2 * mark.radius, 2 * mark.radius);

  const ink = inkOf(lines, frame, pixel);
  const seen = marks.filter((mark) => meet(symbolBox(mark), frame));
  const taken = seen.filter((mark) => mark.symbol).map(symbolBox);
  const badges = [];
  const free = (box) => inside(box) && !taken.some((other) => meet(box, other));

  // A reason's number stands beside a symbol, not on it.
  function numbered(mark) {
    const { dx, dy } = BESIDE.map(([dx, dy]) => ({ ...mark, dx, dy })).find((moved) => free(symbolBox(moved))) ?? {};
    if (dx === undefined) return null;
    taken.push(symbolBox({ ...mark, dx, dy }));
    return [svgElement("circle", { cx: dx, cy: dy, r: 8, class: "badge unserved" }), svgElement("text", { x: dx, y: dy + 3.5 }, mark.number)];
  }

  function letter(mark) {
    const box = symbolBox(mark);
    if (mark.always ? badges.some((other) => meet(box, other)) : !free(box)) return null;
    taken.push(box);
    badges.push(box);
    return [svgElement("path", { d: "M0,-10L10,0L0,10L-10,0Z", class: `badge ${mark.style}` }), svgElement("text", { y: 3.5 }, mark.letter)];
  }

  function text(mark) {
    const width = mark.text.length * 6.4, height = 12, gap = mark.radius + 2, near = gap * 0.7;
    const corners = [
      [gap, -height / 2], [-gap - width, -height / 2], [-width / 2, -gap - height], [-width / 2, gap],
      [near, -gap - height], [near, gap], [-near - width, -gap - height], [-near - width, gap],
    ];
    if (mark.across) corners.unshift(...corners.splice(2, 2));
    const boxOf = ([x, y]) => boxAt(mark, x, y, width, height);
    const clearest = (fits) => corners.filter((at) => fits(boxOf(at))).sort((a, b) => ink(boxOf(a)) - ink(boxOf(b)))[0];
    const corner = clearest(free) ?? (mark.always && clearest(inside));
    if (!corner) return null;
    taken.push(boxOf(corner));
    const place = { x: (mark.dx ?? 0) + corner[0] + width / 2, y: (mark.dy ?? 0) + corner[1] + 10 };
    return [svgElement("text", { ...place, "text-anchor": "middle", class: mark.style }, mark.text)];
  }

  const drawn = [];
  for (const mark of seen.sort((a, b) => a.rank - b.rank).slice(0, 4 * MOST_LABELS)) {
    const parts = mark.number ? numbered(mark) : mark.letter ? letter(mark) : mark.text && text(mark);
    if (!parts) continue;
    const pin = svgElement("g", { class: "pin" }, ...parts);
    if (drawn.push(svgElement("g", { transform: `translate(${mark.x} ${mark.y})` }, pin)) === MOST_LABELS) break;
  }
  layer.replaceChildren(...drawn);
}
