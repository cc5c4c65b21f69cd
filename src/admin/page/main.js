// The page's state, what changes it, and the panels that show it.

import { Refused, explain, get, token } from "./api.js";
import { figures, identity, load, members, ring, warnings, zones } from "./cluster.js";
import { show } from "./dom.js";
import { Meter } from "./meter.js";
import { copies, hottest, tree } from "./urls.js";

// Each fills the element whose id is its name.
const PANELS = { identity, warnings, figures, ring, load, hottest, tree, copies, zones, members };
const PERIOD_MS = 2000;
// Rates need two readings, so the second comes early.
const FIRST_PERIOD_MS = 500;
const HOT_URLS = 12;

const state = {
  cluster: null, // from /v1/cluster
  load: null, // from the meter
  hot: [], // from /v1/hot
  chosen: "", // the URL that was looked up; without one, the page follows the hottest
  subject: null, // from /v1/explain, for that URL
  pointed: null, // the name of the node under the pointer
};
const meter = new Meter();
const element = (id) => document.getElementById(id);
const main = document.querySelector("main");
let [round, timer, isPaused, lastHeard] = [0, null, false, null];

function draw() {
  if (!state.cluster) return;
  document.title = `${state.cluster.node} · treering`;
  for (const [id, panel] of Object.entries(PANELS)) show(element(id), panel(state));
}

/** Asks the node, and goes on asking while the page is watched. A later call supersedes it. */
async function poll() {
  const mine = ++round;
  clearTimeout(timer);
  const outcome = await ask().catch((error) => ({ error }));
  if (mine !== round) return;

  const { error } = outcome;
  if (error?.status === 401) return askForToken();
  if (!error) {
    Object.assign(state, outcome, { load: meter.read(outcome.load), hot: steady(outcome.hot) });
    if (!lastHeard) element("copy-details").open = state.cluster.members.length <= 5;
    lastHeard = new Date();
    element("sign-in").hidden = true;
    main.hidden = false;
    draw();
  }
  report(error);
  const hasRates = error || state.load.history.length > 1;
  if (!isPaused && !document.hidden) timer = setTimeout(poll, hasRates ? PERIOD_MS : FIRST_PERIOD_MS);
}

async function ask() {
  // Alone, so that a refusal costs one request.
  const cluster = await get("cluster");
  const hot = get("hot").then(({ urls }) => urls.slice(0, HOT_URLS));
  const subject = async () => {
    const url = state.chosen || (await hot).find(({ truncated }) => !truncated)?.url;
    return url ? explain(url) : null;
  };
  const answers = await Promise.all([get("load"), hot, subject()]);
  return { cluster, load: answers[0], hot: answers[1], subject: answers[2] };
}

/** Keeps the rows in their order while somebody is about to pick one. */
function steady(hot) {
  if (!element("hottest").querySelector(":hover, :focus-visible")) return hot;
  const rows = new Map(state.hot.map(({ url }, row) => [url, row]));
  const row = ({ url }) => rows.get(url) ?? rows.size;
  return hot.toSorted((a, b) => row(a) - row(b));
}

function setPulse(word) {
  element("pulse").dataset.state = word;
  show(element("pulse"), word);
  element("sign-out").hidden = token.get() === null;
}

function report(error) {
  const isRefusal = error instanceof Refused;
  const cause = isRefusal ? `The node refused: ${error.message}.` : "The node is unreachable, or too slow to answer.";
  const age = lastHeard ? ` These figures are from ${lastHeard.toLocaleTimeString()}.` : "";
  show(element("problem"), error && cause + age + (isPaused ? "" : " Trying again."));
  element("problem").hidden = !error;
  main.classList.toggle("outdated", Boolean(error));
  if (error) setPulse(isRefusal ? "refused" : "unreachable");
  else setPulse(isPaused ? "paused" : "live");
}

function askForToken() {
  element("refusal").hidden = token.get() === null;
  token.forget();
  main.hidden = element("problem").hidden = true;
  element("sign-in").hidden = false;
  element("token").focus();
  setPulse("locked");
}

/** The URL that was looked up is kept in the fragment, for links and the back button. */
function lookUp(url) {
  const fragment = url ? `#${new URLSearchParams({ url })}` : "";
  if (fragment !== location.hash) history.pushState(null, "", fragment || location.pathname);
  followFragment();
}

function followFragment() {
  state.chosen = new URLSearchParams(location.hash.slice(1)).get("url") ?? "";
  element("url").value = state.chosen;
  poll();
}

element("look-up").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp(element("url").value.trim());
});
element("hottest").addEventListener("click", (event) => {
  const url = event.target.closest("[data-url]")?.dataset.url;
  if (!url) return;
  lookUp(url);
  element("look-up").scrollIntoView({ block: "nearest" });
});
element("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(element("token").value.trim());
  event.target.reset();
  poll();
});
element("sign-out").addEventListener("click", () => {
  token.forget();
  location.reload();
});
element("pause").addEventListener("click", (event) => {
  isPaused = !isPaused;
  event.target.textContent = isPaused ? "Resume" : "Pause";
  poll();
});
document.addEventListener("pointerover", (event) => {
  const pointed = event.target.closest("[data-node]")?.dataset.node ?? null;
  if (pointed === state.pointed) return;
  state.pointed = pointed;
  draw();
});
document.addEventListener("visibilitychange", () => {
  if (document.hidden) clearTimeout(timer);
  else if (!isPaused) poll();
});
window.addEventListener("popstate", followFragment);

followFragment();
