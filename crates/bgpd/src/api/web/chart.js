// Draws one link's load over time.

/** @typedef {{start: number, end: number, outbound_bps: number, bgp_bps: number}} Period */

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [380, 150, 62, 8, 130];

/** @type {(bps: number) => string} */
export function rate(bps) {
  const power = Math.min(4, Math.max(0, Math.floor(Math.log10(bps * 1.0005) / 3)));
  return `${Number((bps / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G", "T"][power]}bps`;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => SVGElement} */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children);
  return element;
}

/** A rate is an interval's mean, so each is drawn as a step.
 * @type {(name: string, capacity: number, periods: Period[]) => SVGElement} */
export function chart(name, capacity, periods) {
  const [from, until] = [periods[0].start, periods[periods.length - 1].end];
  const highest = Math.max(capacity, ...periods.flatMap((period) => [period.outbound_bps, period.bgp_bps]));
  /** @type {(time: number) => number} */
  const x = (time) => LEFT + ((WIDTH - LEFT) * (time - from)) / Math.max(until - from, 1);
  /** @type {(bps: number) => number} */
  const y = (bps) => BOTTOM - ((BOTTOM - TOP) * bps) / highest;
  /** @type {(key: "outbound_bps" | "bgp_bps") => string} */
  const steps = (key) => periods.map((period) => `${x(period.start)},${y(period[key])} H${x(period.end)}`).join(" L");
  /** @type {(time: number) => string} */
  const clock = (time) => new Date(1000 * time)[until - from > 86400 ? "toLocaleString" : "toLocaleTimeString"]();
  const levels = [0, capacity / 2, capacity].flatMap((bps) => [
    shape("path", { class: bps === capacity ? "capacity" : "grid", d: `M${LEFT},${y(bps)} H${WIDTH}` }),
    shape("text", { x: LEFT - 6, y: y(bps) + 4, "text-anchor": "end" }, rate(bps)),
  ]);
  return shape(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `The load of ${name} over time` },
    ...levels,
    shape("path", { class: "area", d: `M${LEFT},${BOTTOM} L${steps("outbound_bps")} V${BOTTOM}` }),
    shape("path", { class: "actual", d: `M${steps("outbound_bps")}` }),
    shape("path", { class: "plain", d: `M${steps("bgp_bps")}` }),
    shape("text", { x: LEFT, y: HEIGHT - 4 }, clock(from)),
    shape("text", { x: WIDTH, y: HEIGHT - 4, "text-anchor": "end" }, clock(until)),
  );
}
