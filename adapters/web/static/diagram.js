"use strict";
/* The one-line diagram: shows a frame, zooms, pans, and finds things by name. */

const diagram = (() => {
  const figure = document.getElementById("diagram");
  const index = JSON.parse(document.getElementById("index").textContent);
  const layouts = [...figure.querySelectorAll("svg.layout")];
  const { x, y, width, height } = layouts[0].viewBox.baseVal;
  const WHOLE = { x, y, width, height }, CLOSEST = 400;
  const KINDS = { blocks: "block", switches: "switch", sources: "source" };
  const lines = layouts.map((layout) => new Path2D([...layout.querySelectorAll(".block path")].map((path) => path.getAttribute("d")).join("")));
  let svg = layouts[0], view = WHOLE, frame = null, picked = null, waiting = false;

  const elements = (kind) => [...svg.querySelector(`.${kind}`).children];
  const has = (look, word) => look[0].split(" ").includes(word);
  const anchors = () => index.anchors[layouts.indexOf(svg)];
  const pixel = () => Math.max(view.width / svg.clientWidth, view.height / svg.clientHeight);

  function spot(element) {
    const { e, f } = element.transform.baseVal.getItem(0).matrix;
    return { x: e, y: f };
  }

  function sourceMarks() {
    return elements("sources").map((element, i) => {
      const { x: dx, y: dy } = spot(element.querySelector(".head"));
      const text = index.sources[i] + (frame.sources[i][2] ? ` (${frame.sources[i][2]})` : "");
      return { ...spot(element), dx, dy, radius: 13, symbol: true, rank: 1, style: "strong", text, always: true };
    });
  }

  function switchMarks(roomy) {
    return elements("switches").map((element, i) => {
      const look = frame.switches[i], name = index.switches[i], chosen = picked?.name === name;
      const notable = chosen || has(look, "operated") || has(look, "locked") || has(look, "tripped");
      return {
        ...spot(element), radius: notable ? 10 : 5, symbol: true, across: true, always: chosen || has(look, "tripped"),
        rank: has(look, "tripped") ? -2 : notable ? 2 : has(look, "open") ? 4 : 5, style: notable ? "strong" : "minor",
        text: notable || roomy ? name.replace(/^line\./, "") : "",
      };
    });
  }

  function blockMarks(roomy) {
    const several = new Set(frame.blocks.filter((look) => !has(look, "unserved")).map((look) => look[2]).filter(Boolean)).size > 1;
    return anchors().flatMap(([x, y], i) => [
      has(frame.blocks[i], "unserved")
        ? { x, y, radius: 8, rank: has(frame.blocks[i], "faulted") ? -1 : 2.5, number: frame.blocks[i][2] }
        : { x, y, radius: 8, rank: 3 + (Number(frame.blocks[i][2]) || 0) / 100, always: frame.blocks[i][0].startsWith("heat"),
          style: frame.blocks[i][0], letter: several ? frame.blocks[i][2] : "" },
      { x, y, radius: 7, rank: 6, style: "minor", across: true, text: roomy ? index.blocks[i] : "" },
    ]);
  }

  // On paper the frame has another shape, so only the view itself is sure to be in sight.
  function label(paper = false) {
    const size = pixel(), across = paper ? view.width : svg.clientWidth * size, down = paper ? view.height : svg.clientHeight * size;
    if (!svg.clientWidth) return;
    svg.style.setProperty("--pixel", size);
    if (!frame) return;
    // Ordinary names are left out until there is room for them: screen area for each switch, in pixels.
    const room = WHOLE.width * WHOLE.height / size ** 2 / (index.switches.length + 1);
    const crowded = room < 1200;
    svg.classList.toggle("crowded", crowded);
    document.getElementById("crowded").hidden = !crowded;
    const faults = elements("faults").map((element, i) =>
      ({ ...spot(element), dy: frame.faults[i][2] === "fuse" ? 19 : 0, radius: 11, symbol: true, rank: 0, style: "alert", text: frame.faults[i][0], always: true }));
    const sight = { x: view.x + (view.width - across) / 2, y: view.y + (view.height - down) / 2, width: across, height: down };
    const marks = [...faults, ...sourceMarks(), ...switchMarks(room > 7e3).filter((mark) => !crowded || mark.rank < 5), ...blockMarks(room > 3e4)];
    drawLabels(svg.querySelector(".labels"), marks, lines[layouts.indexOf(svg)], size, sight);
  }

  function faultSymbol([name, spots, kind]) {
    const symbol = document.getElementById(kind).content.querySelector("g").cloneNode(true);
    symbol.setAttribute("transform", `translate(${spots[layouts.indexOf(svg)].join(" ")})`);
    symbol.firstChild.textContent = kind === "fuse" ? `${name} has blown` : `Fault at ${name}`;
    return symbol;
  }

  function halo(block, i) {
    const style = picked?.block === i && !onDevice(picked) ? "picked" : has(frame.blocks[i], "changed") && "changed";
    return style ? [svgElement("path", { class: style, d: block.lastChild.getAttribute("d") })] : [];
  }

  function raised(element) {
    const copy = element.cloneNode(true);
    copy.firstChild.remove();
    return copy;
  }

  const onDevice = ({ kind }) => kind === "switches" || kind === "sources";

  function where(thing) {
    if (onDevice(thing)) return spot(elements(thing.kind)[thing.at]);
    const [x, y] = svg === layouts[0] ? thing.place : anchors()[thing.block];
    return { x, y };
  }

  function paint() {
    if (!frame) return;
    for (const [kind, word] of Object.entries(KINDS)) {
      elements(kind).forEach((element, i) => {
        const [style, text] = frame[kind][i];
        element.setAttribute("class", `${word} ${style}`);
        element.firstChild.textContent = `${index[kind][i]}: ${text}`;
      });
    }
    svg.querySelector(".halos").replaceChildren(...elements("blocks").flatMap(halo));
    // Switches can stand almost on one spot, and an open or operated one must not be underneath.
    const those = (word) => elements("switches").filter((_, i) => has(frame.switches[i], word));
    svg.querySelector(".raised").replaceChildren(...[...new Set([...those("operated"), ...those("open")])].reverse().map(raised));
    const marker = svg.querySelector(".marker");
    marker.setAttribute("visibility", picked ? "visible" : "hidden");
    if (picked) marker.setAttribute("transform", `translate(${where(picked).x} ${where(picked).y})`);
    svg.querySelector(".faults").replaceChildren(...frame.faults.map(faultSymbol));
    if (picked) document.getElementById("picked").value = describe(picked);
    label();
  }

  function look(x, y, width) {
    const across = Math.min(Math.max(width, WHOLE.width / CLOSEST), WHOLE.width), down = across * WHOLE.height / WHOLE.width;
    const within = (low, value, high) => Math.min(Math.max(value, low), high);
    view = {
      x: within(WHOLE.x, x - across / 2, WHOLE.x + WHOLE.width - across), width: across,
      y: within(WHOLE.y, y - down / 2, WHOLE.y + WHOLE.height - down), height: down,
    };
    svg.setAttribute("viewBox", `${view.x} ${view.y} ${view.width} ${view.height}`);
    svg.classList.toggle("zoomed", across < WHOLE.width);
    if (!waiting) requestAnimationFrame(() => { waiting = false; label(); });
    waiting = true;
  }

  const centre = () => ({ x: view.x + view.width / 2, y: view.y + view.height / 2 });

  function zoom(factor, about = centre()) {
    const width = Math.max(view.width / factor, WHOLE.width / CLOSEST), ratio = width / view.width, from = centre();
    look(about.x + (from.x - about.x) * ratio, about.y + (from.y - about.y) * ratio, width);
  }

  function locate(name) {
    const kind = ["switches", "sources", "blocks"].find((kind) => index[kind].includes(name));
    const [block, place] = index.places.find(([, , names]) => names.includes(name));
    return { name, block, place, kind, at: kind && index[kind].indexOf(name) };
  }

  function describe({ name, block, kind, at }) {
    if (kind) return `${name}: ${frame[kind][at][1]}`;
    return `${name}, in the block of ${index.blocks[block]}: ${frame.blocks[block][1]}`;
  }

  function find(text) {
    const wanted = text.trim().toLowerCase(), names = index.places.flatMap(([, , names]) => names);
    if (!frame) return;
    const name = wanted && (names.find((name) => name === wanted) ??
      names.find((name) => name.endsWith(`.${wanted}`)) ?? names.find((name) => name.includes(wanted)));
    picked = name ? locate(name) : null;
    document.getElementById("picked").value = picked || !wanted ? "" : `Nothing on the diagram is called ${wanted}`;
    paint();
    if (!picked) return;
    const { x, y } = where(picked);
    look(x, y, Math.min(view.width, WHOLE.width * 4 / Math.sqrt(index.switches.length + 1)));
    figure.scrollIntoView({ block: "nearest" });
  }

  function pointer(event) {
    return new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  }

  function watch(layout) {
    let grip = null;
    layout.addEventListener("pointerdown", (event) => { grip = pointer(event); });
    layout.addEventListener("pointermove", (event) => {
      if (!grip || !event.buttons) return void (grip = null);
      const at = pointer(event), from = centre();
      look(from.x + grip.x - at.x, from.y + grip.y - at.y, view.width);
    });
    // A plain wheel scrolls the page, unless the reader has already zoomed in.
    layout.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && view.width === WHOLE.width) return;
      event.preventDefault();
      zoom(event.deltaY < 0 ? 1.25 : 0.8, pointer(event));
    }, { passive: false });
    layout.addEventListener("dblclick", (event) => zoom(2, pointer(event)));
    // A tap does what hovering does with a mouse.
    layout.addEventListener("click", (event) => {
      const element = event.target.closest(".block, .switch, .source"), kind = element?.parentNode.classList[0];
      if (!element) return;
      picked = locate(index[kind][elements(kind).indexOf(element)]);
      paint();
    });
    new ResizeObserver(() => layout === svg && label()).observe(layout);
  }

  function choose(button) {
    svg = layouts[button.dataset.layout];
    for (const other of figure.querySelectorAll("[data-layout]")) other.setAttribute("aria-pressed", other === button);
    for (const layout of layouts) layout.classList.toggle("shown", layout === svg);
    look(0, 0, WHOLE.width);
    paint();
  }

  layouts.forEach(watch);
  for (const button of figure.querySelectorAll("[data-layout]")) button.onclick = () => choose(button);
  document.getElementById("zoom-in").onclick = () => zoom(2);
  document.getElementById("zoom-out").onclick = () => zoom(0.5);
  document.getElementById("zoom-fit").onclick = () => { find(""); look(0, 0, WHOLE.width); };
  document.getElementById("find").onsubmit = (event) => { event.preventDefault(); find(event.target[0].value); };
  document.addEventListener("click", (event) => event.target.dataset?.find && find(event.target.dataset.find));
  addEventListener("beforeprint", () => {
    document.querySelectorAll("details").forEach((list) => { list.open = true; });
    label(true);
  });

  function show([blocks, switches, sources, faults]) {
    frame = { blocks, switches, sources, faults };
    paint();
  }

  const packed = JSON.parse(document.getElementById("frames")?.textContent ?? '{"frames": []}');
  const frames = packed.frames.map((frame) =>
    [...frame.slice(0, 3).map((kind) => kind.map((number) => packed.looks[number])), frame[3]]);
  if (frames.length) show(frames.at(-1));
  return { show, frames };
})();
