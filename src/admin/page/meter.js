// Turns the counters of /v1/load into rates.

const COUNTERS = {
  clients: "client_requests",
  hits: "client_hits",
  errors: "client_errors",
  peers: "peer_requests_received",
  origin: "origin_requests",
  clientBytes: "client_bytes",
  peerBytes: "peer_bytes",
};
// Rates are taken over at most this time, by each node's own clock.
const WINDOW_SECONDS = 7;
export const HISTORY = 60;

export class Meter {
  #readings = new Map();
  #history = [];

  /**
   * `nodes` maps each name to its report, with `rates` from its second report on. `now` sums up
   * those rates, `ever` the counters, and `history` holds the latest values of `now`.
   */
  read(report) {
    const [nodes, readings] = [new Map(), new Map()];
    for (const node of report.nodes) {
      // A reading from the future is one from before a restart.
      const isRecent = ({ uptime }) => uptime < node.uptime && uptime > node.uptime - WINDOW_SECONDS;
      const earlier = (this.#readings.get(node.name) ?? []).filter(isRecent);
      readings.set(node.name, [...earlier, node]);
      nodes.set(node.name, { ...node, rates: earlier[0] && rates(earlier[0], node) });
    }
    this.#readings = readings;

    const measured = [...nodes.values()].flatMap((node) => node.rates ?? []);
    const now = measured.length > 0 ? sumUp(measured) : {};
    this.#history = [...this.#history, now].slice(-HISTORY);
    const ever = sumUp(report.nodes.map((node) => figures((counter) => node[counter])));
    return { nodes, now, ever, history: this.#history, unreachable: report.unreachable };
  }
}

function figures(of) {
  const entries = Object.entries(COUNTERS).map(([name, counter]) => [name, of(counter)]);
  const values = Object.fromEntries(entries);
  return { ...values, received: values.clients + values.peers };
}

function rates(before, after) {
  const seconds = after.uptime - before.uptime;
  return figures((counter) => Math.max(after[counter] - before[counter], 0) / seconds);
}

/** A ratio is NaN where there were no requests. */
function sumUp(nodes) {
  const total = figures(() => 0);
  for (const name of Object.keys(total)) {
    total[name] = nodes.reduce((sum, node) => sum + node[name], 0);
  }
  const ofClients = (part) => (total.clients > 0 ? part / total.clients : NaN);
  const most = Math.max(...nodes.map((node) => node.received));
  const mean = total.received / nodes.length;
  return {
    ...total,
    most,
    mean,
    imbalance: most / mean,
    offload: Math.max(1 - ofClients(total.origin), 0),
    hitRatio: ofClients(total.hits),
  };
}
