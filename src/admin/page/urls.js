// The panels about URLs. Each is a function from the page's state to its content.

import { about } from "./cluster.js";
import { html, table } from "./dom.js";
import { bytes, count, counted, duration, rate, short } from "./format.js";

// In a larger tree, leaves of one parent share a row.
const MOST_ROWS = 16;

export function hottest({ hot, subject }) {
  if (hot.length === 0) return html("p.empty", "No client has asked for anything lately.");
  const split = (url) => url.match(/^(\w+:\/\/[^/]*)?(.*)$/s).slice(1);
  const sites = new Set(hot.map(({ url }) => split(url)[0]));
  const most = Math.max(...hot.map((entry) => entry.rate));
  const row = (entry) => {
    const [site, target] = split(entry.url);
    const attributes = {
      type: "button",
      title: entry.truncated ? `Too long to keep whole: ${entry.url}…` : entry.url,
      disabled: entry.truncated && "",
      "data-url": entry.url,
      "aria-current": entry.url === subject?.key && "true",
      "--size": entry.rate / most,
    };
    const text = html("span", target, sites.size > 1 && html("small", ` ${site}`));
    return html("li", html("button", attributes, text, html("b", rate(entry.rate))));
  };
  return html("ol", hot.map(row));
}

export function tree(state) {
  const { subject, chosen, cluster } = state;
  if (!subject) return html("p.empty", "Enter a URL to see its tree, and which nodes hold a copy.");
  if (subject.error) return html("p.notice.bad", { role: "alert" }, subject.error);

  const seated = new Set(subject.tree.map(({ node }) => node));
  const roots = [subject.root, ...subject.wider_zones.map(({ root }) => root)];
  const others = subject.holders.filter(({ node }) => !seated.has(node) && !roots.includes(node));
  const held = `${count(subject.holders.length)} of ${counted(cluster.members.length, "node")}`;
  const rules = subject.strategy === "tree"
    ? `degree ${subject.degree} · threshold ${subject.threshold} · ${subject.entry} entry`
    : `${subject.strategy} strategy`;
  return [
    html("p.subject", html("code", subject.key), !chosen && html("small", " the hottest URL now")),
    html("p.legend",
      html("span.key.fresh", "fresh copy"),
      html("span.key.stale", "stale copy"),
      html("span.key.none", "no copy"),
      html("span", rules),
      html("b", `copies on ${held}`)),
    subject.root === null
      ? html("p.empty", "No member is a cache, so this URL has no tree.")
      : html("div.scrolls", { tabindex: 0, role: "region", "aria-label": "The tree, root first" },
          html("ul.branches", { "data-small": subject.tree.length <= 10 && "" },
            html("li", html("span.origin", "origin"), branches(state)))),
    seated.size < subject.tree.length &&
      html("p.quiet", "Each position is hashed by itself, so a node can hold several, or none."),
    others.length > 0 &&
      html("p.others",
        html("span.quiet", "Copies outside the tree"),
        others.map(({ node }) => chip(node, state, { place: "no position" }))),
  ];
}

function branches(state) {
  const { tree, root, strategy, zone, wider_zones } = state.subject;
  const children = Map.groupBy(tree, (seat) => seat.parent);
  const isLeaf = (seat) => !children.has(seat.position);
  const crowded = tree.filter(isLeaf).length > MOST_ROWS;
  const top = zone === null ? "root" : `root in ${zone}`;
  const kind = strategy === "multihash" ? "replica" : "position";
  const seat = ({ node, position }) =>
    chip(node, state, { place: `${kind} ${position}`, position, label: position === 0 && top });
  const below = (parent) => {
    const all = children.get(parent);
    if (!all) return null;
    if (crowded && all.every(isLeaf)) return html("ul", html("li", html("div.leaves", all.map(seat))));
    return html("ul", all.map((child) => html("li", seat(child), below(child.position))));
  };
  if (zone === null) return below(null);
  // The tree is that of this node's zone. It hangs below the root of each wider one, and the cluster's.
  const above = [...wider_zones.map((it) => [it.root, `root in ${it.zone}`]), [root, "root"]];
  const hang = (inner, [node, label]) => html("ul", html("li", chip(node, state, { place: `the ${label}`, label }), inner));
  return above.reduce(hang, below(null));
}

function chip(node, state, { place, position, label }) {
  const copies = state.subject.holders.find((holder) => holder.node === node)?.copies ?? [];
  const copy = copies.length === 0 ? "none" : copies.some(({ ttl }) => ttl > 0) ? "fresh" : "stale";
  const title = `${node}, ${place}: ${copy === "none" ? "no" : copy} copy`;
  const attributes = { role: "img", title, "aria-label": title, "data-position": position };
  return html(
    `span.chip.key.${copy}`,
    { ...about(node, state), ...attributes },
    short(node, 24),
    label && html("small", short(label, 24)),
  );
}

export function copies(state) {
  const holders = state.subject?.holders ?? [];
  const rows = holders.flatMap(({ node, copies }) => copies.map((copy) => ({ node, ...copy })));
  const freshness = ({ ttl }) => `${ttl > 0 ? "fresh" : "stale"} for ${duration(Math.abs(ttl))}`;
  const columns = [
    { title: "Node", cell: (row) => row.node },
    { title: "Status", cell: (row) => String(row.status), numeric: true },
    { title: "Size", cell: (row) => bytes(row.bytes), numeric: true },
    { title: "Age", cell: (row) => duration(row.age), numeric: true },
    { title: "Freshness", cell: freshness, numeric: true },
  ];
  return rows.length > 0 && table(columns, rows, (row) => about(row.node, state));
}
