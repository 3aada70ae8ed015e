// Draws the map with plotly.js, names what the pointer is on, and shows the chosen step or outage.
"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("map-data").textContent);
const map = byId("map"), tip = byId("tip"), steps = [...document.querySelectorAll(".step")];
const PIXELS = 4 / 3; // in a point
const { ink: INK, white: WHITE } = data, CHOSEN = "#0077EE";
const PRINTED = { width: 680, tallest: 860 }; // pixels, inside the margins of A4
const REACH = 9; // pixels around the pointer
const CLOSE_UP = 3; // the zoom from which the labels that had no room are shown
let chosen = -1, printing = false;

const view = () => data.views[byId("colour-by").value];
const columns = (points) => ({ x: points.map((one) => one[0]), y: points.map((one) => one[1]) });
const route = (branches) => columns(branches.flatMap((one) => [...data.paths[one], [null, null]]));
const [low, high] = view().bounds, extent = [0, 1].map((axis) => high[axis] - low[axis] || 1);

function size() {
  if (!printing) return { width: map.clientWidth, height: map.clientHeight };
  const height = (PRINTED.width * extent[1]) / extent[0];
  return { width: PRINTED.width, height: Math.min(Math.max(height, 250), PRINTED.tallest) };
}

// A camera is the point in the middle of the map, and a zoom that is 1 for the whole grid.
const whole = { centre: [0, 1].map((axis) => (low[axis] + high[axis]) / 2), zoom: 1 };
let camera = whole;
const fittingScale = ({ width, height }) => Math.min(width / extent[0], height / extent[1]);

function traces(zoom, scale) {
  const { strokes, buses, marks } = view();
  const bolder = Math.min(Math.sqrt(zoom), Math.max(1, 4 / buses.size)); // thin lines, from close by
  const busPixels = buses.size * PIXELS * bolder ** 1.3;
  const lift = (points, size) => points.map(([x, y]) => [x, y + (busPixels + size * PIXELS) / 2 / scale]);
  const layered = [
    ...strokes.map(({ branches, colour, width, opacity, dashed, layer }) => ({
      ...route(branches), layer, opacity, mode: "lines",
      line: { color: colour, width: width * PIXELS * Math.min(bolder, 2), dash: dashed ? "4px,3px" : "solid" },
    })),
    ...Object.entries(buses.byColour).map(([color, nodes]) => ({
      ...columns(nodes.map((node) => data.nodes[node])), layer: 3, mode: "markers",
      marker: { color, size: busPixels },
    })),
    ...marks.map(({ points, shape, size, fill, rim, layer, lifted }) => ({
      ...columns(lifted ? lift(points, size) : points), layer, mode: "markers",
      marker: {
        symbol: shape, size: size * (shape === "star" ? 0.9 : PIXELS) * Math.min(bolder, 1.4), color: fill || "rgba(0,0,0,0)",
        line: { color: rim, width: rim === WHITE ? 0.5 : 1.5 },
      },
    })),
  ];
  if (chosen >= 0 && !printing) {
    layered.push(
      { ...route(data.stepBranches[chosen]), layer: 1.2, mode: "lines", opacity: 0.3, line: { color: CHOSEN, width: 12 } },
      {
        ...columns([data.steps[chosen]]), layer: 9, mode: "markers", name: "chosen",
        marker: { symbol: "circle-open", size: 32, color: CHOSEN, line: { width: 4 } },
      },
    );
  }
  return layered.sort((one, other) => one.layer - other.layer);
}

// plotly reads a few HTML tags in its texts.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function annotation({ text, kind, size, point: [x, y], offset = [12, 12] }) {
  const isStep = kind === "open" || kind === "close";
  return {
    x, y, ax: offset[0] * PIXELS, ay: -offset[1] * PIXELS, text: plain(text), borderpad: 0,
    font: { size: size * PIXELS, color: kind === "close" ? "white" : INK, weight: kind === "bus" ? 400 : 700 },
    bgcolor: kind === "close" ? INK : isStep ? "white" : "rgba(255,255,255,0.7)",
    bordercolor: isStep ? INK : "rgba(0,0,0,0)",
    arrowhead: 0, arrowwidth: 1, standoff: 4, arrowcolor: kind === "bus" ? "rgba(0,0,0,0)" : INK,
  };
}

function draw() {
  const { centre, zoom } = printing ? whole : camera, frame = size();
  const scale = fittingScale(frame) * zoom, half = [frame.width / scale / 2, frame.height / scale / 2];
  const axis = (at) => ({ visible: false, range: [centre[at] - half[at], centre[at] + half[at]] });
  const inView = ({ point }) => point.every((value, at) => Math.abs(value - centre[at]) < half[at]);
  const labels = view().labels.filter(inView);
  const shown = labels.filter(({ offset }) => offset || zoom >= CLOSE_UP);
  const annotations = shown.map(annotation);
  const missing = labels.filter((one) => one.kind !== "bus" && !shown.includes(one)).length;
  if (missing) {
    const text = `No room for ${missing} of the labels: zoom in on the screen to see them`;
    annotations.push({ text, xref: "paper", yref: "paper", x: 0, y: 0, showarrow: false, font: { size: 10 } });
  }
  const layout = {
    ...frame, annotations, xaxis: axis(0), yaxis: axis(1), margin: { l: 0, r: 0, t: 0, b: 0 },
    dragmode: "pan", hovermode: false, showlegend: false, font: { family: "system-ui, sans-serif" },
  };
  Plotly.react(map, traces(zoom, scale), layout, { scrollZoom: true, displayModeBar: false, doubleClick: false });
}

function drawLegend() {
  byId("legend").replaceChildren(...view().legend.map((entry) => {
    const item = document.createElement("li"), sample = document.createElement("span");
    if (entry.letter) {
      sample.textContent = entry.letter;
      sample.style.color = entry.fill || "transparent";
      sample.style.webkitTextStroke = entry.rim === WHITE ? "" : `1px ${entry.rim}`;
    } else {
      const share = 100 / entry.colours.length;
      const parts = entry.colours.map((colour, at) => `${colour} ${at * share}% ${(at + 1) * share}%`);
      Object.assign(sample.style, {
        width: "2em", height: `${entry.width}pt`, opacity: entry.opacity,
        background: `linear-gradient(to right, ${parts})`,
      });
    }
    item.append(sample, entry.name);
    return item;
  }));
}

function lookAt(centre, zoom) {
  camera = { centre, zoom };
  draw();
}

function choose(step) {
  chosen = step;
  steps.forEach((row, at) => (at === step ? row.setAttribute("aria-current", "step") : row.removeAttribute("aria-current")));
  // Near enough to tell it from its neighbours: some forty buses, were they spread evenly.
  const zoom = Math.max(camera.zoom, Math.sqrt(data.nodes.length / 40));
  lookAt(zoom > 1 ? data.steps[step] : camera.centre, zoom);
  map.scrollIntoView({ block: "nearest" });
}

// plotly's own hover finds a line only at its corners, and would read tags in a name.
const gap = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);

function gapToPath(point, path) {
  return Math.min(...path.slice(1).map((end, at) => {
    const start = path[at], along = [end[0] - start[0], end[1] - start[1]];
    const dot = (point[0] - start[0]) * along[0] + (point[1] - start[1]) * along[1];
    const share = Math.min(Math.max(dot / (gap(start, end) ** 2 || 1), 0), 1);
    return gap(point, [start[0] + share * along[0], start[1] + share * along[1]]);
  }));
}

function tipsAt(event) {
  const box = map.getBoundingClientRect(), scale = fittingScale(size()) * camera.zoom;
  const point = [
    camera.centre[0] + (event.clientX - box.left - box.width / 2) / scale,
    camera.centre[1] - (event.clientY - box.top - box.height / 2) / scale,
  ];
  const nearest = (found) => {
    const near = found.filter(([away]) => away * scale < REACH).sort(([one], [other]) => one - other);
    return near.filter(([away]) => (away - near[0][0]) * scale < 1).map(([, text]) => text);
  };
  const points = nearest(data.pointTips.map(([at, text]) => [gap(point, at), text]));
  // A transformer or a coupler has no length, and so lies under its buses.
  const branches = data.paths.map((path, at) => [gapToPath(point, path), data.branchTips[at], gap(path[0], path.at(-1))]);
  return [...points, ...nearest(branches.filter(([, , length]) => !points.length || length * scale < 1))];
}

map.addEventListener("mousemove", (event) => {
  const tips = tipsAt(event), more = tips.length > 6 ? [`and ${tips.length - 6} more: zoom in`] : [];
  tip.textContent = [...tips.slice(0, 6), ...more].join("\n\n");
  tip.hidden = !tips.length;
  tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${Math.max(0, Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 4))}px`;
});
map.addEventListener("mouseleave", () => (tip.hidden = true));

steps.forEach((row, at) => {
  row.addEventListener("click", () => choose(at));
  row.addEventListener("keydown", (event) => {
    const next = at + { Enter: 0, " ": 0, ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!steps[next]) return;
    event.preventDefault();
    steps[next].focus();
    choose(next);
  });
});
byId("colour-by").addEventListener("change", () => (draw(), drawLegend()));
byId("zoom-in").addEventListener("click", () => lookAt(camera.centre, camera.zoom * 2));
byId("zoom-out").addEventListener("click", () => lookAt(camera.centre, camera.zoom / 2));
byId("whole").addEventListener("click", () => lookAt(whole.centre, 1));
addEventListener("resize", draw);
addEventListener("beforeprint", () => ((printing = true), draw()));
addEventListener("afterprint", () => ((printing = false), draw()));

draw();
drawLegend();
map.on("plotly_relayout", () => {
  const [across, up] = [map.layout.xaxis.range, map.layout.yaxis.range], frame = size();
  const centre = [across, up].map(([from, to]) => (from + to) / 2);
  lookAt(centre, frame.width / (across[1] - across[0]) / fittingScale(frame));
});
