import { createHash } from "node:crypto";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { onTestFinished } from "vitest";
import { NatsCluster } from "../../scripts/bench/nats-cluster.js";
import { createPoolKey } from "../../src/server/index.js";
import { needProgram } from "./outside.js";

export function natsFor(context, size, { config, jetstream, onEnd = onTestFinished } = {}) {
  const [program, cluster] = [needProgram(context, "nats-server"), new NatsCluster()];
  onEnd(() => cluster.close());
  return cluster.start(program, size, config, jetstream);
}

/** A new pool. Gives the `pool` setting of each of its members, which are spread over the servers. */
export async function poolOn({ servers }) {
  const key = await createPoolKey();
  return (index = 0) => ({ key, servers: [servers[index % servers.length].url] });
}

/** While `nats` is set, `reach` gives a member of a pool in place of a single node. */
export const pooled = { nats: undefined };

/** What the pool's subjects and streams go by. */
export const poolNameOf = ({ id }) => createHash("sha256").update(id).digest("hex").slice(0, 12);

/** NATS as its operator sees it. */
export async function operatorOf(url) {
  const nats = await connect({ servers: url });
  onTestFinished(() => nats.close());
  return { nats, manager: await jetstreamManager(nats) };
}

export async function wireStreamsOf({ pool, volt }) {
  const { manager } = await operatorOf(pool.servers[0]);
  return manager.streams
    .list(`voltmesh.${poolNameOf(volt)}.stream.*.entry`)
    .next()
    .then((all) => all.filter(({ config }) => config.name.includes("-wire-")));
}

/** NATS's configuration for one account, as which every client logs in. */
export const accountWith = (settings, user = "") =>
  `accounts { A { ${settings}\nusers: [{ user: a, password: a, ${user} }] } }\nno_auth_user: a`;
