import { setTimeout as sleep } from "node:timers/promises";
import type { Link } from "../bench/link.js";
import type { Cluster } from "./cluster.js";
import type { Dice } from "./dice.js";
import type { Server } from "./server.js";

// Processes are killed only in the first half, so that the second half can show whether memory levels off. A clock
// fault moves only JavaScript's clock, and not OpenSSL's.

/** Each breaks something for a while, and resolves when it has put that right. */
export type Faults = Record<string, (cluster: Cluster, dice: Dice) => Promise<unknown>>;

const aWhile = (dice: Dice): Promise<void> => sleep(dice.between(200, 1500));
const anyLink = ({ servers, otherLinks }: Cluster, dice: Dice): Link =>
  dice.pick([...servers.flatMap(({ links }) => links), ...otherLinks]);
/** Half of the time it is the node. */
const anyServer = ({ node, relay, members }: Cluster, dice: Dice): Server =>
  dice.pick([node, dice.pick([relay, dice.pick(members)])]);
const dayMs = 86_400_000;

async function crash(server: Server): Promise<void> {
  await server.stop("SIGKILL");
  await server.start();
}

export const deaths: Faults = {
  "kill -9 of the node": ({ node }) => crash(node),
  "kill -9 of the relay": ({ relay }) => crash(relay),
  "kill -9 of a pool's member": ({ members }, dice) => crash(dice.pick(members)),
  async "kill -9 of NATS"({ nats }) {
    await nats.kill();
    await nats.start();
  },
  async "kill -9 on a full disk"(cluster, dice) {
    const free = cluster.fillDisk();
    await aWhile(dice);
    await cluster.node.stop("SIGKILL");
    free();
    await cluster.node.start();
  },
  async SIGTERM(cluster, dice) {
    const server = anyServer(cluster, dice);
    await server.stop("SIGTERM");
    await server.start();
  },
};

export const ailments: Faults = {
  async pause({ servers, nats }, dice) {
    const { child } = dice.pick([...servers, nats]);
    child.kill("SIGSTOP");
    await sleep(dice.between(200, 2500));
    child.kill("SIGCONT");
  },
  async "full disk"(cluster, dice) {
    const free = cluster.fillDisk();
    await aWhile(dice).finally(free);
  },
  async "clock jump"(cluster, dice) {
    const server = anyServer(cluster, dice);
    server.setClock(dice.pick([-1, 1]) * dice.pick([20_000, 3_600_000, 40 * dayMs, 400 * dayMs]));
    await aWhile(dice);
    server.setClock(0);
  },
};

export const linkFaults: Faults = {
  "cut link": async (cluster, dice) => anyLink(cluster, dice).cut(),
  async "frozen link"(cluster, dice) {
    const cut = anyLink(cluster, dice).freeze();
    await aWhile(dice).finally(cut);
  },
  // What was sent arrives after its sender has given up.
  async "stalled link"(cluster, dice) {
    const resume = anyLink(cluster, dice).stall();
    await sleep(dice.between(500, 2500)).finally(resume);
  },
  async "slow link"(cluster, dice) {
    const link = anyLink(cluster, dice);
    link.options = { roundTripMs: dice.between(50, 400), bytesPerSecond: dice.between(500_000, 2_000_000) };
    await aWhile(dice);
    link.options = {};
  },
};
