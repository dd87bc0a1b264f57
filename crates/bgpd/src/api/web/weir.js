// Fills the page from the API. Whatever the daemon says goes in as text, and never as markup.

import { chart, rate } from "./chart.js";

/** @typedef {Node | string} Content */
/** @typedef {Record<string, any>} Answer An object of the API, as /v1/openapi.json describes it. */

const REFRESH_MILLISECONDS = 2000;
const MOST_ROWS = 500;

/** @type {(id: string) => HTMLElement} */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, properties: object, ...children: Content[]) => HTMLElement} */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** @type {(text: string, isBad: boolean) => HTMLElement} */
const marked = (text, isBad) => element("span", { className: isBad ? "bad" : "" }, text);
/** @type {(utilisation: number) => HTMLElement} */
const percent = (utilisation) => marked(`${Math.round(100 * utilisation)}%`, utilisation >= 0.9);
/** @type {(name: string) => string} */
const words = (name) => name.replaceAll("_", " ");

/** A heading that starts with ">" is that of a column of numbers.
 * @type {(id: string, ifNone: string, headings: string[], rows: Answer[], cells: (row: Answer) => Content[]) => void} */
function table(id, ifNone, headings, rows, cells) {
  /** @type {(tag: string, contents: Content[]) => HTMLElement} */
  const line = (tag, contents) =>
    element("tr", {}, ...contents.map((it, at) => element(tag, { className: headings[at][0] === ">" ? "number" : "" }, it)));
  const head = line("th", headings.map((heading) => heading.replace(">", "")));
  const whole = element("table", {}, head, ...rows.slice(0, MOST_ROWS).map((row) => line("td", cells(row))));
  const more = rows.length > MOST_ROWS ? [element("p", {}, `And ${rows.length - MOST_ROWS} more.`)] : [];
  show(id, ...(rows.length ? [whole, ...more] : [element("p", {}, ifNone)]));
}

/** What has not changed is left alone, so that text can be selected.
 * @type {(id: string, ...children: Content[]) => void} */
function show(id, ...children) {
  const fresh = element("div", {}, ...children);
  if (fresh.innerHTML !== part(id).innerHTML) part(id).replaceChildren(...fresh.childNodes);
}

/** @type {(route: string) => Promise<Response>} */
async function ask(route) {
  const response = await fetch(`v1/${route}`);
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

/** @type {(links: Answer[], histories: Answer[]) => void} */
function showLinks(links, histories) {
  const cards = links.map((link) => {
    const periods = histories.find((history) => history.link === link.name)?.periods ?? [];
    const plain = percent(link.bgp_bps / link.capacity_bps);
    const figures = element("span", {}, `${rate(link.outbound_bps)}, `, percent(link.utilisation), " (plain BGP ", plain, ")");
    const drawn = periods.length ? chart(link.name, link.capacity_bps, periods) : "";
    return element("div", {}, element("h3", {}, link.name, figures), drawn);
  });
  show("links", ...(cards.length ? cards : [element("p", {}, "No [[link]] is configured.")]));
  const headings = ["Link", ">Fullest other link", "Its traffic goes to", ">Stranded"];
  const none = "This is known after the first decision of [te.egress].";
  table("failures", none, headings, links.filter((link) => link.outlook), ({ name, outlook: { failure } }) => [
    name,
    percent(failure.max_utilisation),
    failure.takers.map((/** @type {Answer} */ taker) => `${taker.link} (${rate(taker.added_bps)})`).join(", "),
    marked(rate(failure.stranded_bps), failure.stranded_bps > 0),
  ]);
}

/** @type {(report: Answer) => void} */
function showSteering({ egress, paused, prefixes }) {
  const mode = egress?.mode === "apply" ? "applies its decisions" : "only advises";
  const when = paused ? "it is paused" : `the next is in ${egress?.next_decision_seconds} s`;
  const next = `The egress optimiser ${mode}; ${when}.`;
  show("decision", egress ? `${next} ${egress.decision?.summary ?? ""}` : "");
  table("steering", "Every prefix follows BGP.", ["Prefix", "Onto", "Instead of", "Status", "By", "Reason"], prefixes, (row) => [
    element("a", { href: `#${row.prefix}` }, row.prefix),
    row.shares.map((/** @type {Answer} */ share) => share.link).join(" and ") + (row.backup ? `, then ${row.backup}` : ""),
    row.bgp_link ?? "",
    words(row.status),
    words(row.module),
    row.reason,
  ]);
}

/** @type {(neighbors: Answer[], tunnels: Answer[]) => void} */
function showPeers(neighbors, tunnels) {
  table("tunnels", "There are none.", ["To", "For", "Type", "State", ">Prefixes"], tunnels, (row) => [
    row.remote,
    words(row.purpose),
    row.type ?? "",
    marked(words(row.state), row.state !== "up"),
    String(row.prefixes),
  ]);
  const headings = ["Neighbor", ">AS", "State", ">Received", ">Accepted", ">Advertised", "Description", "Last error"];
  table("neighbors", "None is configured.", headings, neighbors, (row) => [
    row.address + (row.interface ? `%${row.interface}` : ""),
    String(row.asn),
    marked(row.state, !row.session),
    ...[row.received, row.accepted, row.advertised].map((count) => count.toLocaleString()),
    row.description ?? "",
    row.session ? "" : (row.last_error ?? ""),
  ]);
}

/** @type {(texts: string[]) => void} */
const notify = (texts) => show("notices", ...texts.map((text) => element("p", {}, text)));

/** @type {() => Promise<void>} */
async function refresh() {
  const routes = ["status", "links", "links/history", "steering", "neighbors", "tunnels"];
  try {
    const [status, links, histories, steering, neighbors, tunnels] = await Promise.all(
      routes.map(async (route) => (await ask(route)).json()),
    );
    const sessions = `${status.established} of ${status.neighbors} neighbors up`;
    show("status", `AS ${status.asn} · ${status.router_id} · ${sessions} · ${status.prefixes.toLocaleString()} prefixes`);
    const paused = steering.paused ? ["Paused: nothing starts or changes until `weir te resume`."] : [];
    notify([...paused, ...steering.advice.map((/** @type {string} */ advice) => `Warning: ${advice}.`)]);
    showLinks(links, histories);
    showSteering(steering);
    showPeers(neighbors, tunnels);
  } catch (error) {
    notify([`The daemon does not answer, and what follows may be out of date. ${error}`]);
  }
  setTimeout(refresh, REFRESH_MILLISECONDS);
}

const input = /** @type {HTMLInputElement} */ (part("target"));

/** The question is in the page's address, so that its answer can be linked to.
 * @type {() => Promise<void>} */
async function explain() {
  input.value = location.hash.slice(1);
  part("explanation").hidden = !input.value;
  if (!input.value) return;
  const answer = ask(`explain.txt?${new URLSearchParams({ target: input.value })}`);
  show("reasons", await answer.then((response) => response.text(), (error) => error.message));
  scrollTo(0, 0);
}

part("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  history.pushState(null, "", `#${input.value.trim()}`);
  explain();
});
addEventListener("hashchange", explain);
explain();
refresh();
