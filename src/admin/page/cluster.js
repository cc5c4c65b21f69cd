// The panels about the cluster. Each is a function from the page's state to its content.

import { html, svg, table } from "./dom.js";
import {
  bytes, count, counted, duration, milliseconds, percent, rate, short, some, times,
} from "./format.js";
import { HISTORY } from "./meter.js";

/** Attributes that make an element light up together with all others of the same node. */
export const about = (name, { pointed }) => ({
  "data-node": name,
  "data-pointed": name === pointed && "",
});

export function identity({ cluster }) {
  const fact = (name, value, title) => html("span", { title }, `${name} `, html("b", value));
  return [
    fact("node", cluster.node, "The node that serves this page"),
    fact("strategy", cluster.strategy),
    fact("view", cluster.fingerprint, "Equal on nodes that agree on members and routing"),
  ];
}

export function warnings({ cluster, load }) {
  const gone = cluster.vanished.map(({ name }) => name);
  const notices = [
    load.now.errors > 0 &&
      `The cache is failing ${rate(load.now.errors)} requests a second. ` +
        "treering_failures_total gives the reasons.",
    load.unreachable.length > 0 &&
      `No answer from ${some(load.unreachable)}. The figures cover the other members.`,
    gone.length > 0 &&
      `${some(gone)} vanished without draining. Purges stay unconfirmed until each returns, ` +
        "or is dropped by “treering forget” or by cluster.forget_after.",
    ...cluster.ejected.map(({ name, origin }) =>
      `${some([name])} is ejected, since ` +
        (origin ? `it cannot reach ${origin}` : "its link is far slower than the others’") +
        ". Other members fetch its URLs."),
  ];
  return notices.filter(Boolean).map((text) => html("p.notice", text));
}

export function figures({ load: { now, ever, history, nodes } }) {
  const figure = (title, name, format, note, hint, ceiling = 0) =>
    html(
      "div.card.figure",
      { title: hint, "data-figure": name },
      html("h2", title),
      html("strong", format(now[name])),
      sparkline(history.map((past) => past[name]), ceiling),
      html("p.quiet", note),
    );
  const busiest = [...nodes.values()].find(({ rates }) => now.most && rates?.received === now.most);
  return [
    figure("Client requests/s", "clients", rate,
      `${bytes(now.clientBytes)}/s sent · ${rate(now.errors)} errors/s`,
      "Over all members. Errors are the cache's own, such as 502 and 504."),
    figure("Origin offload", "offload", percent,
      `${rate(now.origin)} fetches/s · ${percent(ever.offload)} since start`,
      "One minus origin requests over client requests", 1),
    figure("Edge hit ratio", "hitRatio", percent,
      `served with no hop · ${percent(ever.hitRatio)} since start`,
      "Client requests answered from the store of the node that received them", 1),
    figure("Load, max over mean", "imbalance", times,
      busiest ? `busiest: ${short(busiest.name, 24)} at ${rate(now.most)}/s` : "no requests now",
      "Requests received by the busiest member, over the mean. 1 is even.", 2),
  ];
}

/** From zero up to `ceiling` or the highest value, newest on the right. Unknown values are gaps. */
function sparkline(values, ceiling) {
  const top = Math.max(ceiling, ...values.filter(Number.isFinite)) || 1;
  const isKnown = (x) => Number.isFinite(values[x]);
  const known = [...values.keys()].filter(isKnown);
  const y = (x) => 1 - values[x] / top;
  const width = Math.max(values.length, HISTORY / 6);
  const viewBox = `${values.length - width} 0 ${width} 1`;
  return svg(
    "svg.sparkline",
    { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" },
    known.map((x) => svg("rect", { x, y: y(x), width: 1, height: 1 - y(x) })),
    svg("path", { d: known.map((x) => `${isKnown(x - 1) ? "L" : "M"}${x} ${y(x)}h1`).join("") }),
  );
}

/** Each node's many small arcs are drawn as one, of their total length. */
export function ring(state) {
  const caches = state.cluster.members.filter(({ share }) => share > 0);
  const shares = caches.map(({ share }) => share);
  const pointed = caches.find(({ name }) => name === state.pointed);
  const [least, most] = [Math.min(...shares), Math.max(...shares)].map(percent);
  const [title, note] = pointed
    ? [percent(pointed.share), short(pointed.name, 20)]
    : [counted(caches.length, "cache"), least === most ? `${most} each` : `${least} to ${most}`];
  let start = 0;
  const arcs = caches.map((cache, index) => {
    // The last arc meets the first, and must differ from it too.
    const shade = index === caches.length - 1 && index % 3 === 0 ? 1 : index % 3;
    const attributes = { ...about(cache.name, state), "data-state": cache.state, "data-shade": shade };
    start += cache.share;
    return svg("g", attributes, arc(cache, start - cache.share, caches.length));
  });
  return svg(
    "svg",
    { viewBox: "-180 -140 360 280", role: "img", "aria-label": `${title}, ${note}` },
    arcs,
    svg("text.total", { y: -8 }, title),
    svg("text.range", { y: 14 }, note),
  );
}

function arc({ name, share }, start, caches) {
  const gap = caches > 1 ? Math.min(0.003, share / 4) : 0;
  const middle = (start + share / 2 - 0.25) * 2 * Math.PI;
  const [x, y] = [Math.cos(middle), Math.sin(middle)];
  const side = x < 0 ? "end" : "start";
  const place = `translate(${x * 104} ${y * 104})`;
  const spoke = `${place} rotate(${(Math.atan(y / x) * 180) / Math.PI})`;
  return [
    svg("title", `${name}: ${percent(share)}`),
    svg("circle", {
      r: 82,
      pathLength: 1,
      "stroke-dasharray": `${share - gap} 1`,
      transform: `rotate(${(start + gap / 2) * 360 - 90})`,
    }),
    caches <= 12
      ? share > 0.03 &&
        svg("text", { "text-anchor": Math.abs(x) < 0.2 ? "middle" : side, transform: place, y: y * 12 - 7 },
          short(name, 12),
          svg("tspan", { x: 0, dy: 14 }, percent(share)))
      : share > 0.014 && svg("text.spoke", { "text-anchor": side, transform: spoke }, short(name, 7)),
  ];
}

export function load(state) {
  const { now, nodes } = state.load;
  const { members } = state.cluster;
  const height = (value) => value / now.most || 0;
  const crowded = members.length > 12;
  const column = ({ name }) => {
    const { clients, peers, received } = nodes.get(name)?.rates ?? {};
    const title = `${name}: ${rate(clients)}/s from clients, ${rate(peers)}/s from peers`;
    return html(
      "li",
      { ...about(name, state), title, "aria-label": title },
      html("div.stack",
        html("b", rate(received)),
        html("i.peers", { "--size": height(peers) }),
        html("i.clients", { "--size": height(clients) })),
      html("span", short(name, crowded ? 9 : Math.max(Math.floor(90 / members.length), 8))),
    );
  };
  const pointed = nodes.get(state.pointed);
  return [
    html("p.legend",
      html("span.key.clients", "from clients"),
      html("span.key.peers", "from peers"),
      html("span.key.mean", `mean ${rate(now.mean)}`),
      html("b", pointed ? `${short(pointed.name, 24)}: ${rate(pointed.rates?.received)}` : `max ${rate(now.most)}`)),
    html("ol.columns", { "data-crowded": crowded && "", "--mean": height(now.mean) }, members.map(column)),
  ];
}

/** Nodes with no zone count as one. */
export function zones({ cluster, load }) {
  const groups = new Map();
  for (const member of cluster.members) groups.set(member.zone, [...(groups.get(member.zone) ?? []), member]);
  const sum = (members, value) => members.reduce((total, member) => total + (value(member) ?? 0), 0);
  const rates = (members, name) => rate(sum(members, (member) => load.nodes.get(member.name)?.rates?.[name]));
  const times = (members) =>
    members.filter(({ name }) => name !== cluster.node).flatMap((member) => member.round_trip_ms ?? []);
  const number = (title, cell, hint) => ({ title, cell, hint, numeric: true });
  const name = (members) => [
    html("b", members[0].zone ?? "no zone"),
    members.some(({ name }) => name === cluster.node) && html("small", " this node's"),
  ];
  const columns = [
    { title: "Zone", cell: name },
    number("Members", (members) => count(members.length)),
    number("Nearest", (members) => milliseconds(Math.min(...times(members)))),
    number("Farthest", (members) => milliseconds(Math.max(...times(members)))),
    number("Share", (members) => percent(sum(members, ({ share }) => share)), "Of all URLs, those whose root is there"),
    number("Clients/s", (members) => rates(members, "clients"), "Requests from clients"),
    number("Origin/s", (members) => rates(members, "origin"), "Requests to the origin"),
  ];
  return table(columns, [...groups.values()]);
}

export function members(state) {
  const { cluster, load } = state;
  const gone = cluster.vanished.map((member) => ({ ...member, state: "vanished" }));
  const rows = [...gone, ...cluster.members].map((member) => ({
    ...load.nodes.get(member.name),
    ...member,
  }));
  const number = (title, cell, hint) => ({ title, cell, hint, numeric: true });
  const name = (row) => [html("b", row.name), row.name === cluster.node && html("small", " this node")];
  const condition = (row) => [
    html("span.state", { "data-state": row.state }, row.state),
    row.state === "vanished" && html("small", ` ${duration(row.seconds)} ago`),
    load.unreachable.includes(row.name) && html("small", " no answer"),
  ];
  const columns = [
    { title: "Name", cell: name },
    { title: "State", cell: condition },
    { title: "Zone", cell: (row) => row.zone ?? "–" },
    { title: "Role", cell: (row) => row.role ?? "–" },
    { title: "Address", cell: (row) => row.address ?? "–", hint: "Its cluster port" },
    number("Round trip", (row) => milliseconds(row.round_trip_ms), "From this node"),
    number("Weight", (row) => count(row.weight)),
    number("Share", (row) => percent(row.share), "Of all URLs, those whose root it is"),
    number("Clients/s", ({ rates }) => rate(rates?.clients), "Requests from clients"),
    number("Peers/s", ({ rates }) => rate(rates?.peers), "Requests from peers"),
    number("Origin/s", ({ rates }) => rate(rates?.origin), "Requests to the origin"),
    number("Hits", ({ rates }) => percent(rates?.hits / rates?.clients)),
    number("Sent/s", ({ rates }) => bytes(rates?.clientBytes + rates?.peerBytes), "To clients and peers"),
    number("Stored", (row) => bytes(row.store_bytes)),
    number("URLs", (row) => count(row.store_objects)),
    number("Up", (row) => duration(row.uptime)),
  ];
  return table(columns, rows, (row) => about(row.name, state));
}
